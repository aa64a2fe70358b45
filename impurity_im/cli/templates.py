"""The jobs that `impurity-im new` prints."""

from importlib import resources

from ..core import checks

_FOLDER = resources.files(__package__) / "jobs"


def template_names() -> list[str]:
    return sorted(x.name.removesuffix(".toml") for x in _FOLDER.iterdir())


def template(task: str) -> str:
    if (name := task.lower().replace("-", "_")) not in template_names():
        raise checks.unknown("task", task, template_names())
    return (_FOLDER / f"{name}.toml").read_text("utf-8")
