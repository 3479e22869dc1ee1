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


def test_names_in_any_script_can_be_read_found_and_copied_and_a_sort_shows_its_first_rows(tmp_path):
    persian, japanese = "ماهی\u200cها", "赤\u3000魚"
    write_run("run", [persian, japanese, *NAMES[2:]], files="Shot at 9.41\u202fAM {}.png", tests_on_val=True)
    Path("page.html").write_text(report_page("run"), "utf-8")
    with chromium(tmp_path / "profile") as browser:
        browser.get(Path("page.html").resolve().as_uri())
        emulate(browser, width=1000, scheme="light")
        search = browser.find_element("id", "search")
        for typed, name in ((persian, persian), ("ماهیها", persian), ("赤 魚", japanese), ("", None)):
            browser.execute_script("arguments[0].value = arguments[1]", search, typed)
            browser.execute_script("arguments[0].dispatchEvent(new Event('input'))", search)
            assert name is None or column(browser, 0) == [name]
        weakest = [row.removesuffix(" ") for row in column(browser, 0)[:3]]
        pairs = [
            each.get_property("textContent")
            for each in browser.find_elements("css selector", "summary bdi:first-child")
        ]
        assert set(weakest) <= set(pairs)

        browser.find_element("id", "more").click()
        browser.execute_script("document.querySelector('#classes tbody').lastElementChild.scrollIntoView(false)")
        browser.find_element("css selector", "#classes th").click()
        assert browser.execute_script(
            "const row = document.querySelector('#classes tbody tr'), box = row.getBoundingClientRect();"
            "return row.contains(document.elementFromPoint(box.x + 30, box.y + box.height / 2))"
        )

        browser.execute_script("navigator.clipboard.writeText = async (text) => window.copied = text")
        browser.find_element("css selector", "section > .cards .enlarge").click()
        browser.find_element("id", "copy").click()
        copied = browser.execute_script("return window.copied")
        assert Path(copied).is_file() and "\u202f" in copied
        browser.switch_to.active_element.send_keys(RIGHT)
        assert browser.find_element("id", "path").get_property("value") != copied

        headers = browser.find_elements("css selector", "#scores th")
        assert [each.get_property("textContent") for each in headers] == ["score", "validation"]
        scores = browser.find_element("id", "scores").get_property("textContent")
        assert "balanced top-1 of rare classes" in scores and "micro-F1" not in scores

        write_run("again", [persian, japanese, *NAMES[2:]], said=[0] * 210, files="Shot at 9.41\u202fAM {}.png")
        Path("both.html").write_text(report_page("run", "again"), "utf-8")
        browser.get(Path("both.html").resolve().as_uri())
        lead = browser.find_element("css selector", ".lead").text
        assert "luck of training" in lead and "clearly" not in lead
