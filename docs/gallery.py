"""A hook of MkDocs, which makes the gallery's pages from the scripts in examples/."""

import ast
from pathlib import Path

from mkdocs.structure.files import File

EXAMPLES = Path(__file__).parent.parent / "examples"
# Each script, and the picture in docs/images that it draws. `make gallery` draws them again.
PICTURES = {
    "paper": "combo-stability",
    "trial": "trial",
    "shared_parts": "shared_parts",
    "intervals": "intervals",
    "learn_lambda": "learn-lambda",
    "network": "network",
    "deploy": "deploy",
    "unrolling": "unrolling",
}
INDEX = """# Gallery

Each page is one task, with its picture and the whole script. The scripts are in the repository's folder
`examples`, and [the data](../example-data.md) says where their tables come from.
"""


def read(name):
    """The script's title, its description and its code."""
    source = (EXAMPLES / f"{name}.py").read_text("utf-8")
    module = ast.parse(source)
    title, _, description = ast.get_docstring(module).partition("\n\n")
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :])
    return title.removesuffix("."), description, code.strip()


def on_config(config):
    pages = [{read(name)[0]: f"gallery/{name}.md"} for name in PICTURES]
    config.nav.insert(1, {"Gallery": [{"All examples": "gallery/index.md"}, *pages]})


def on_files(files, config):
    index = INDEX
    for name, picture in PICTURES.items():
        title, description, code = read(name)
        image = f"![{title}](../images/{picture}.png)"
        run = f"Run it with `python examples/{name}.py`."
        page = f"# {title}\n\n{description}\n\n{image}\n\n{run}\n\n```python\n{code}\n```\n"
        files.append(File.generated(config, f"gallery/{name}.md", content=page))
        index += f"\n## [{title}]({name}.md)\n\n[{image}]({name}.md)\n"
    files.append(File.generated(config, "gallery/index.md", content=index))
