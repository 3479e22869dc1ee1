from pathlib import Path

from lpl_lightning.report.page import report_page
from tests.support.browser import chromium, emulate
from tests.support.results import write_run

NAMES = ["</script>", "<b>\"Owl\" & 'co'</b>", *(f"class {number}" for number in range(2, 42))]
ENTER, ESCAPE, RIGHT = "\ue007", "\ue00c", "\ue014"


def test_the_page_works_by_mouse_and_keys_on_paper_and_on_a_phone(tmp_path):
    write_run("run", NAMES, files=True)
    write_run("other", NAMES, files=True)
    Path("page.html").write_text(report_page("run"), "utf-8")
    Path("both.html").write_text(report_page("run", "other"), "utf-8")
    with chromium(tmp_path / "profile") as browser:
        browser.get(Path("page.html").resolve().as_uri())
        check_the_class_table(browser)
        check_the_viewer(browser)

        colours = set()
        for scheme in ("light", "dark"):
            emulate(browser, width=360, scheme=scheme)
            colours.add(browser.execute_script("return getComputedStyle(document.querySelector('svg text')).fill"))
        assert len(colours) == 2
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
        assert browser.execute_script("return [...document.images].every(image => image.naturalWidth)")

        browser.get(Path("both.html").resolve().as_uri())
        verdict = browser.find_element("xpath", "//td[text()='best']").rect
        assert verdict["x"] + verdict["width"] <= 360
        browser.back()
        browser.execute_async_script("setTimeout(arguments[0], 50)")
        assert browser.find_element("id", "search").get_property("value") == "</SCR"
        assert column(browser, 0) == ["</script>"]
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
        assert sorted(column(browser, 0)) == sorted(NAMES)
        assert browser.get_log("browser") == []


def column(browser, index):
    rows = "[...document.querySelectorAll('#classes tbody tr')].filter(row => row.offsetHeight)"
    return browser.execute_script(f"return {rows}.map(row => row.cells[{index}].textContent)")


def numbers(cells):
    return [float(cell.split()[0]) for cell in cells[: len(cells) - cells.count("")]]


def check_the_class_table(browser):
    assert len(column(browser, 0)) == 15
    browser.find_element("id", "more").send_keys(ENTER)
    assert browser.switch_to.active_element.get_property("sectionRowIndex") == 15
    recalls = numbers(column(browser, 1))
    assert recalls == sorted(recalls) and len(recalls) == len(NAMES)
    headers = browser.find_elements("css selector", "#classes th")
    browser.execute_script("document.querySelector('#classes tbody').lastElementChild.scrollIntoView(false)")
    assert browser.execute_script("return arguments[0].getBoundingClientRect().top", headers[0]) >= 0
    headers[0].click()
    assert column(browser, 0)[2:] == NAMES[2:]
    for descending in (False, True):
        headers[3].click()
        precisions = numbers(column(browser, 3))
        assert precisions == sorted(precisions, reverse=descending) and len(set(precisions)) > 2
    browser.find_element("id", "search").send_keys("</SCR")
    assert column(browser, 0) == ["</script>"]


def check_the_viewer(browser):
    browser.find_element("css selector", "summary").click()
    pictures = browser.find_elements("css selector", "details[open] .enlarge")
    pictures[0].send_keys(ENTER)
    assert browser.find_element("css selector", "#enlarged img").rect["width"] > 2 * pictures[0].rect["width"] > 0
    assert len(browser.find_elements("css selector", "#beside h3")) == 2
    assert Path(browser.find_element("id", "path").get_property("value")).is_file()
    browser.switch_to.active_element.send_keys(RIGHT, ESCAPE)
    assert browser.switch_to.active_element == pictures[1 % len(pictures)]
