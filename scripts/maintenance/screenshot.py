"""Takes a picture of TensorBoard's first cards, in the `chromium` on the path."""

import shutil
import subprocess
import sys
from pathlib import Path

WINDOW = {"width": 1500, "height": 1400}


def photograph_tensorboard(logs: Path, picture: Path) -> None:
    from playwright.sync_api import sync_playwright

    command = [sys.executable, "-m", "tensorboard.main", "--logdir", str(logs), "--port", "0"]
    with (
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server,
        sync_playwright() as browsers,
    ):
        try:
            address = next(
                word for line in server.stderr or () for word in line.split() if "//localhost" in word
            )
            browser = browsers.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport=WINDOW)
            page.goto(f"{address}#timeseries")
            page.locator("image-card img").first.wait_for()
            page.wait_for_timeout(3000)
            page.locator("metrics-card-grid").first.screenshot(path=picture)
        finally:
            server.terminate()
