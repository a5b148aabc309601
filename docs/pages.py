"""MkDocs hooks for the pages that come from elsewhere: the README, docstrings and notebooks."""

import base64
import json
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import jaxscreen as js

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"), key=lambda path: int(path.stem.split("_")[0]))
PLAN_METHODS = "dense matvec rmatvec marginals project sample top_k row_costs"
# The figure that stands for a notebook in the gallery, where that is not its last one.
COVERS = {"4_low_rank": 1, "5_barycenters": 10, "6_echocardiogram": 1, "9_gromov": 0}


class FencedExamples(griffe.Extension):
    """A docstring ends in a doctest, which Markdown would read as a quotation."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            fenced = r"```pycon\n\g<0>\n```"
            obj.docstring.value = re.sub(r"(?ms)^>>> .*", fenced, obj.docstring.value)


class SharedEntries(griffe.Extension):
    """In an entry such as `a, b: weights`, what follows a plain space would be read as a type."""

    def on_instance(self, *, obj, **_):
        def joined(names):
            return names[0].replace(", ", ",\N{NO-BREAK SPACE}")

        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^ {4}\w+(, \w+)+:", joined, obj.docstring.value)


def reference():
    lines = ["# Reference"]
    for module in (js, js.costs, js.gaussians, js.soft, js.apps):
        lines.append(f"## {module.__name__}")
        found = (getattr(module, name) for name in module.__all__)
        for x in filter(callable, found):
            members = ", members: [converged, transport]" * (x is js.Solution)
            members += ", members: false" * (x in (js.PointCloud, js.Grid, js.Factored))
            lines.append(
                f"::: {x.__module__}.{x.__name__}\n    options: {{heading_level: 3{members}}}"
            )
    members = ", ".join(PLAN_METHODS.split())
    lines += ["## Plans", "::: jaxscreen.core.plan.Plan"]
    lines[-1] += f"\n    options: {{heading_level: 3, members: [{members}]}}"
    return "\n\n".join(lines)


def notebook(path):
    """A notebook's page and its figures, from its stored outputs."""
    parts, figures = [], {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        text = "".join(cell["source"])
        parts.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else text)
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if kind := next((kind for kind in data if kind.startswith("image/")), None):
                name = f"{path.stem}_{len(figures)}.{kind.removeprefix('image/')}"
                figures[name] = base64.b64decode("".join(data[kind]))
                parts.append(f"![A figure]({name})")
            elif printed := output.get("text") or data.get("text/plain"):
                parts.append(f"```text\n{''.join(printed).rstrip()}\n```")
    return "\n\n".join(parts).replace("](../docs/", "](../"), figures


def on_config(config):
    section = next(entry for entry in config.nav if "Notebooks" in entry)
    section["Notebooks"] = ["notebooks/gallery.md", *(f"notebooks/{x.stem}.md" for x in NOTEBOOKS)]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    pages, gallery = {"index.md": readme, "reference.md": reference()}, ["# Gallery"]
    for path in NOTEBOOKS:
        text, figures = notebook(path)
        pages |= {f"notebooks/{k}": x for k, x in {f"{path.stem}.md": text, **figures}.items()}
        title, link = text.partition("\n")[0].lstrip("# "), f"{path.stem}.md"
        cover = list(figures)[COVERS.get(path.stem, -1)]
        gallery.append(f"## [{title}]({link})\n\n[![{title}]({cover})]({link})")
    for name, content in (pages | {"notebooks/gallery.md": "\n\n".join(gallery)}).items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, **_):
    """The pages link to files, so that they also read well in the repository."""
    markdown = re.sub(r"\]\(\.\./(notebooks/\w+)\.ipynb", r"](\1.md", markdown)
    return markdown.replace("](../README.md", "](index.md")
