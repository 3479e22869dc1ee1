from pathlib import Path

from lpl_lightning.report.page import report_page
from tests.support.browser import chromium, emulate
from tests.support.results import write_run

NAMES = ["</script>", "<b>\"Owl\" & 'co'</b>", *(f"class {number}" for number in range(2, 22))]


def test_the_page_sorts_searches_fits_a_phone_and_turns_dark(tmp_path):
    with chromium(tmp_path / "profile") as browser:
        write_run("run", NAMES)
        Path("page.html").write_text(report_page("run"), "utf-8")
        browser.get(Path("page.html").resolve().as_uri())

        def column(index):
            cells = f"[...document.querySelectorAll('#classes tbody tr')].map(row => row.cells[{index}].textContent)"
            return browser.execute_script(f"return {cells}")

        assert column(0) == NAMES[::-1][:15]
        browser.find_element("id", "more").click()
        assert column(0) == NAMES[::-1]
        headers = browser.find_elements("css selector", "#classes th")
        headers[1].click()
        assert column(0) == NAMES
        headers[0].click()
        assert column(0)[2:] == NAMES[2:]
        for descending in (False, True):
            headers[4].click()
            cells = column(4)
            precisions = [float(cell.split()[0]) for cell in cells[: len(cells) - cells.count("")]]
            assert precisions == sorted(precisions, reverse=descending) and len(set(precisions)) > 2
        browser.find_element("id", "search").send_keys("</SCR")
        assert column(0) == ["</script>"]

        colours = set()
        for scheme in ("light", "dark"):
            emulate(browser, width=360, scheme=scheme)
            colours.add(browser.execute_script("return getComputedStyle(document.querySelector('svg text')).fill"))
        assert len(colours) == 2
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
        assert browser.execute_script(
            "return document.images.length && [...document.images].every(i => i.naturalWidth)"
        )
        assert browser.get_log("browser") == []
