"""The labelling page in Chromium."""

import time
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from lpl_lightning.labelling.server import serving
from lpl_lightning.labelling.store import Change
from tests.labelling.test_server import MARKUP, labels, session_of
from tests.support.browser import Page, chromium, emulate
from tests.support.hub_models import save_model

NAMES = ["pineapple", "watermelon", "fig"]


def merge(page, *, agree):
    page.browser.switch_to.active_element.send_keys("\n")
    page.wait_for(lambda: has_alert(page))
    question = page.browser.switch_to.alert
    assert question.text.startswith("Merge")
    question.accept() if agree else question.dismiss()
    page.settle()


def has_alert(page):
    from selenium.webdriver.support.expected_conditions import alert_is_present

    return alert_is_present()(page.browser)


def begun(size=90, *, embedded=True):
    """A session in which the first three images have their labels."""
    if not Path("model").exists():
        save_model("model")
    session = session_of(size)
    session.store.apply([Change(f"{number}.png", None, (name,)) for number, name in enumerate(NAMES)])
    if embedded:
        session.embed()
    return session


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as browser:
        yield Page(browser)


def test_a_session_in_the_browser(page):
    save_model("model")
    session = session_of(40)
    session.embed()
    names = ["cat", "dog", MARKUP]
    with serving(session, 0) as address:
        emulate(page.browser, width=1300, scheme="dark")
        page.open(address)
        examples = {names[int(image[:-4]) % 3]: image for image in page.images()}
        for name, image in examples.items():
            page.label(image, name + "\n")
        assert labels() == {image: name for name, image in examples.items()}

        page.browser.refresh()
        page.settle()
        assert {heading.text for heading in page.find("#grid h2")} == set(names)
        shown = page.images()
        assert page.browser.execute_script("return $('grid').getBoundingClientRect().bottom < innerHeight")
        assert len(labels()) == 3, "a proposal is no label"
        page.press("s", "l", "ow", "l\n")
        session.store.apply([(shown[2], None, ("from another tab",))])
        page.press("\n")
        proposed = {image: names[int(image[:-4]) % 3] for image in [*examples.values(), *shown[3:]]}
        assert labels() == proposed | {shown[1]: "owl", shown[2]: "from another tab"}
        assert len(page.images()) == 40 - 3 - len(shown) and shown[0] not in page.images()
        page.press("z")
        assert len(labels()) == 5

        page.open(f"{address}#view=class&of=owl")
        page.find("#rename")[0].click()
        page.settle()
        page.press("do\t")
        merge(page, agree=True)
        assert labels()[shown[1]] == "dog"
        page.press("m")
        assert page.find("figcaption")[0].text == "The example"
        page.press(" ")
        assert page.find("#large img")[0].is_displayed()
        assert not page.find('img[src="x"]') and not page.browser.get_log("browser")


def test_several_labels_in_the_browser(page):
    with serving(session_of(task="multi_label"), 0) as address:
        page.open(address)
        page.label("0.png", "sky\n", "sea\n")
        assert not Path("d/labels.csv").exists()
        page.press("\n")
        page.label("1.png", "\n")
        assert labels() == {"0.png": "sky;sea", "1.png": ""}


@pytest.mark.parametrize("way", ["click", "enter"])
def test_a_second_press_does_not_accept_the_next_page_unseen(page, way):
    with serving(begun(), 0) as address:
        page.open(address)
        shown = page.images()
        for _ in range(2):
            page.click("#accept") if way == "click" else page.press("\n")
        assert set(labels()) == {"0.png", "1.png", "2.png", *shown} and page.images()
        time.sleep(0.8)
        following = page.images()
        page.press("\n")
        assert len(labels()) == 3 + len(shown) + len(following)


def test_accepting_in_a_stale_tab_keeps_another_tabs_skip_and_new_name(page):
    session = begun()
    with serving(session, 0) as address:
        page.open(address)
        skipped, *others = page.images()
        session.store.apply([], skip=[skipped])
        session.store.rename("fig", "date")
        page.press("\n")
        assert session.store.skipped() == [skipped] and skipped not in labels()
        assert set(others) < set(labels()) and set(labels().values()) == {"pineapple", "watermelon", "date"}
        assert "Left 1 image" in page.text("#message")


def test_the_typed_name_wins_and_a_merge_asks_and_can_be_undone_after_a_restart(page):
    with serving(begun(9), 0) as address:
        page.open(address)
        page.label("4.png", "apple\n")
        assert labels()["4.png"] == "apple"
        page.open(f"{address}#view=class&of=fig")
        page.click("#rename")
        page.press("\n")
        assert page.find("#picker[open]") and labels()["2.png"] == "fig"
        page.press("melon\n")
        assert labels()["2.png"] == "melon"
        for agree, expected in ((False, "melon"), (True, "watermelon")):
            page.click("#rename")
            page.press("watermelon")
            merge(page, agree=agree)
            assert labels()["2.png"] == expected
    with serving(session_of(9), 0) as address:
        page.open(address)
        page.press("z")
        assert (labels()["1.png"], labels()["2.png"]) == ("watermelon", "melon")
        assert page.text("#message") == "Undid the change of “melon” to “watermelon”, for 1 image."


def test_the_dialog_closes_by_mouse_and_a_class_can_be_renamed_again_after_undo(page):
    from selenium.webdriver import ActionChains

    with serving(begun(9), 0) as address:
        page.open(f"{address}#view=class&of=fig")
        page.click("#rename")
        page.click("#cancel")
        assert not page.find("#picker[open]")
        page.click("#rename")
        ActionChains(page.browser).move_to_element(page.find("#folder")[0]).click().perform()
        page.settle()
        assert not page.find("#picker[open]")
        for name, last_keys in (("date", ["z"]), ("plum", [])):
            page.click("#rename")
            page.press(f"{name}\n", *last_keys)
        assert labels()["2.png"] == "plum" and page.text("#message") == "Renamed “fig” to “plum”."


def test_a_stopped_server_is_named_and_a_restarted_one_brings_the_proposals(page):
    with serving(begun(12), 0) as old_address:
        page.open(f"{old_address}#view=skipped")
    page.click("nav a[data-view=next]")
    assert "has stopped" in page.text("#message") and "Every image" not in page.text("#hint")

    session = session_of(12)
    with serving(session, urlsplit(old_address).port) as address:
        page.browser.refresh()
        assert page.text("body").startswith("This address is incomplete or out of date")
        page.open(address)
        assert {heading.text for heading in page.find("#grid h2")} == {"No proposal"}
        session.embed()
        page.wait_for(lambda: page.text("#accept").startswith("Accept 9 proposals"))
    page.browser.get_log("browser")  # the refused requests


def test_it_says_when_to_stop_and_what_to_run_and_a_sorted_table_shows_no_false_gain(page):
    save_model("model")
    session = session_of(66)
    Path("d/labels.csv").write_text(
        "image,label\n"
        + "".join(f"{number}.png,{NAMES[number % 3]}\n" for number in sorted(range(60), key=lambda at: at % 3))
    )
    session.embed()
    with serving(session, 0) as address:
        page.open(address)
        page.wait_for(lambda: page.text("#advice"))
        assert "levelled off" in page.text("#advice") and "added 0.0 points" in page.text("#trend")
        assert page.text("#next-command") == f"lpl fit --config photos --data.root {Path('d/labels.csv').resolve()}"


def test_skipped_images_can_be_paged_through_and_undo_says_what(page):
    session = begun()
    session.store.apply([], skip=[f"{number}.png" for number in range(3, 90)])
    with serving(session, 0) as address:
        page.open(f"{address}#view=skipped")
        first = page.images()
        page.press("\n")
        assert len(labels()) == 3 and page.images() and set(first).isdisjoint(page.images())
        image = page.images()[0]
        page.label(image, "fig\n")
        page.press("z")
        assert page.text("#message") == f"Undid “fig” for {image}."
        page.press("z")
        assert page.text("#message") == "Undid the skip of 87 images."
