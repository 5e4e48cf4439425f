"""The Chromium that browser tests drive."""

import os
import shutil

import pytest

NAMES = ("chromium", "chromium-browser", "google-chrome")
CHROMIUM = next(filter(None, map(shutil.which, NAMES)), None)  # None is Playwright's own

needs_browser = pytest.mark.skipif(
    not (CHROMIUM or os.environ.get("LOOPNUDGE_TEST_BROWSER") or os.environ.get("CI")),
    reason="needs Chromium",
)
