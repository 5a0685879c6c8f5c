"""What MkDocs needs to show pages that are written to be read in the repository.

The README becomes the first page, files that the pages link to outside docs/ join the site, and equations
become MathML, so the site needs no script from elsewhere.
"""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
TOP_PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md", "CONTRIBUTING.md": "contributing.md"}
LANGUAGES = {".py": "python", ".yaml": "yaml", ".yml": "yaml", ".cff": "yaml", ".toml": "toml", "": "text"}
LOCAL_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def address(path: Path) -> str:
    """Where a file or a folder of the repository lies in the site."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    name = path.relative_to(ROOT).as_posix()
    is_shown_as_page = path.is_dir() or path.suffix in LANGUAGES
    # MkDocs would leave out a name that starts with a dot.
    return TOP_PAGES.get(name) or f"repository/{name.lstrip('.')}{'.md' * is_shown_as_page}"


def as_page(path: Path) -> str:
    """Markdown for a source file, or for the list of a folder's files."""
    title = f"# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_file():
        return f"{title}````{LANGUAGES[path.suffix]}\n{path.read_text('utf-8')}````\n"
    names = [each.relative_to(path).as_posix() for each in path.rglob("*.*") if each.suffix != ".pyc"]
    return title + "".join(f"- [`{name}`]({path.name}/{name})\n" for name in sorted(names))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def relinked(markdown: str, source: Path) -> str:
        def link(match: re.Match[str]) -> str:
            target = (source.parent / match[0]).resolve()
            if not target.exists():
                raise PluginError(f"{source.relative_to(ROOT)} links to {match[0]}, which does not exist.")
            add(target)
            return posixpath.relpath(address(target), posixpath.dirname(address(source)) or ".")

        return LOCAL_LINK.sub(link, markdown)

    def add(path: Path) -> None:
        if files.get_file_from_path(address(path)):
            return
        file = File.generated(config, address(path), abs_src_path=str(path))
        files.append(file)  # before its links are followed, since they may lead back to it
        if path.suffix == ".md":
            file.content_string = relinked(path.read_text("utf-8"), path)
        elif file.is_documentation_page():
            file.content_string = relinked(as_page(path), path) if path.is_dir() else as_page(path)
            file.inclusion = InclusionLevel.NOT_IN_NAV

    for page in files.documentation_pages():
        page.content_string = relinked(page.content_string, DOCS / page.src_uri)
    for name in TOP_PAGES:
        add(ROOT / name)
    return files


def on_page_content(content: str, page: Page, **_: object) -> str:
    def mathml(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        equation = convert(latex, display="block" if tag == "div" else "inline")
        if "\\" in equation:  # the converter passes on a command that it does not know
            raise PluginError(f"{page.file.src_uri} has an equation that cannot be drawn: {latex}")
        return f'<{tag} class="arithmatex">{equation}</{tag}>'

    return EQUATION.sub(mathml, content)
