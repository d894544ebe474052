"""Run the Python snippets of the README and the docs. Those of one page share their names."""

import re
from pathlib import Path

root = Path(__file__).parents[1]
for page in [root / "README.md", *sorted(root.glob("docs/*.md"))]:
    snippets = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    exec(compile("\n".join(snippets), page.name, "exec"), {"__name__": "snippets"})
    print(f"{page.name}: ran {len(snippets)} snippets")
