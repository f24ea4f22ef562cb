"""MkDocs hook: lists every page, in the order in which docs/index.md links to them."""

from pathlib import Path


def on_config(config):
    docs = Path(config["docs_dir"])
    index = (docs / "index.md").read_text() if (docs / "index.md").exists() else ""

    def place(page):
        at = index.find(f"({page}")
        return page != "index.md", at < 0, at, page

    pages = (path.relative_to(docs).as_posix() for path in docs.rglob("*.md"))
    config["nav"] = sorted(pages, key=place)
    return config
