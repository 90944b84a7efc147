"""A MkDocs hook that lays the site out as the repository is, so that one link works in both."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PUBLISHED = ("*.md", "*/README.md", "docs/*.md", "docs/images/*", "examples/*.py", "train/*.*")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The theme's files, the published ones, and a page for each module under API in the navigation."""
    theme = [file for file in files if file.src_dir != config.docs_dir]
    names = [path.relative_to(ROOT).as_posix() for pattern in PUBLISHED for path in ROOT.glob(pattern)]
    published = [
        File(name, str(ROOT), config.site_dir, config.use_directory_urls)
        for name in names
        if not name.startswith(".")  # pytest's cache has a README
    ]
    modules = {page: Path(page).stem for section in config.nav for page in section.get("API", [])}
    reference = [
        File.generated(config, page, content=f"# {module}\n\n::: {module}\n")
        for page, module in modules.items()
    ]
    return Files([*theme, *published, *reference])
