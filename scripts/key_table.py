"""Write the table of keys in docs/cases.md from their declaration in parhalf/io/case/keys.py."""

import re
from pathlib import Path

from parhalf.io.case.keys import DECLARED

PAGE = Path(__file__).parents[1] / "docs/cases.md"
HEAD = "| Key | Default | Meaning |\n| --- | --- | --- |\n"


def current_page():
    """Return the page's text, with its table made anew."""
    rows = "".join(f"| `{n}` | {key.default} | {key.meaning} |\n" for n, key in DECLARED.items())
    before, after = re.split(re.escape(HEAD) + r"(?:\|.*\n)*", PAGE.read_text(encoding="utf-8"))
    return before + HEAD + rows + after


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
