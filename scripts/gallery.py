"""Runs demos and shrinks their pictures into docs/pictures/.

Usage: python scripts/gallery.py [DEMO ...], by default all. Only the pictures that a page of the
manual shows are kept.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
LARGEST = 60_000


def shrink(source, destination):
    with Image.open(source) as picture:
        # Of an animation, the middle frame.
        picture.seek(getattr(picture, "n_frames", 1) // 2)
        still = picture.convert("RGB")
    for width in range(1200, 200, -100):
        still.thumbnail((width, width), Image.Resampling.LANCZOS)
        still.quantize().save(destination, optimize=True)
        if destination.stat().st_size < LARGEST:
            return


manual = "".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))
(ROOT / "docs" / "pictures").mkdir(exist_ok=True)
for demo in sys.argv[1:] or sorted(path.stem for path in (ROOT / "demos").glob("*.py")):
    with TemporaryDirectory() as folder:
        subprocess.run([sys.executable, ROOT / "demos" / f"{demo}.py"], cwd=folder, check=True)
        for path in sorted(Path(folder, "output").glob("*")):
            name = f"pictures/{path.stem}.png"
            if path.suffix in (".png", ".gif") and name in manual:
                shrink(path, ROOT / "docs" / name)
