"""MkDocs hooks: the site has the repository's layout, and its formulas become MathML.

With that layout a link works in the site and in the repository alike. Browsers draw MathML themselves, so neither
building nor reading the manual needs a script or the network.
"""

import html
import logging
import re
from pathlib import Path
from xml.etree import ElementTree

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
PUBLISHED = (
    "README.md",
    "CONTRIBUTING.md",
    "CHANGELOG.md",
    "CITATION.cff",
    "docs/*.md",
    "docs/images/*",
    "docs/theme/*.css",
    "examples/*.*",
    "results/**/*.*",
)
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
UNSPACED = ("|", "‖", "/")
OVERLINE = "\N{HORIZONTAL BAR}"

log = logging.getLogger("mkdocs.hooks.manual")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    of_the_theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = sorted({path.relative_to(ROOT).as_posix() for pattern in PUBLISHED for path in ROOT.glob(pattern)})
    ours = [File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in paths]
    return Files([*of_the_theme, *ours])


def _tidied(mathml: str) -> str:
    """Browsers space a modulus's bars as operators, and do not stretch an overline. manual.css draws that instead."""
    root = ElementTree.fromstring(re.sub(r' xmlns="[^"]*"', "", mathml))  # HTML needs no namespace
    for element in list(root.iter()):
        if element.tag == "mo" and element.text in UNSPACED:
            element.attrib |= {"stretchy": "false", "lspace": "0", "rspace": "0"}
        elif element.tag == "mi" and element.text in ("⪰", "sin", "cos"):
            element.tag = "mo"
        elif element.tag == "mover" and element[-1].text == OVERLINE:
            element.remove(element[-1])
            element.tag = "mrow"
            element.set("class", "overline")
    return ElementTree.tostring(root, encoding="unicode", short_empty_elements=False)


def on_page_content(content: str, page: Page, **_: object) -> str:
    def as_mathml(match: re.Match[str]) -> str:
        tag, latex = match.groups()
        mathml = convert(html.unescape(latex).strip(), display="block" if tag == "div" else "inline")
        if "\\" in mathml:  # the converter prints a command that it does not know; a warning fails a strict build
            log.warning("%s: a formula has an unknown command: %s", page.file.src_uri, latex)
        return f'<{tag} class="formula">{_tidied(mathml)}</{tag}>'

    return FORMULA.sub(as_mathml, content)
