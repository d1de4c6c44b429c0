"""A browser for the tests of pages."""

import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    driver = pytest.importorskip("playwright.sync_api")
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("needs Chromium")
    with driver.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture(scope="module")
def phone(browser, tmp_path_factory):
    """Opens HTML from a file, offline and at a phone's width. A script's error fails the test."""
    folder, errors, tabs = tmp_path_factory.mktemp("pages"), [], {}

    def open_page(html, locale="en-GB"):
        if locale not in tabs:
            size = {"width": 360, "height": 740}
            tabs[locale] = browser.new_context(
                locale=locale, viewport=size, offline=True
            ).new_page()
            tabs[locale].on("pageerror", lambda error: errors.append(error))
        path = folder / f"{len(list(folder.iterdir()))}.html"
        path.write_text(html, encoding="utf-8")
        tabs[locale].goto(path.as_uri())
        return tabs[locale]

    yield open_page
    assert not errors
