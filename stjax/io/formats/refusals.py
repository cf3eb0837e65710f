"""The errors that all formats share."""

import importlib.util


def require(module: str, extra: str, name: str) -> None:
    """Refuse the file `name` if the package that reads it is not installed."""
    if importlib.util.find_spec(module) is None:
        raise ValueError(f"reading {name} needs the {extra} extra: pip install 'stjax[{extra}]'")


def damaged(name: str, kind: str, error: Exception | str) -> ValueError:
    reason = " ".join(str(error).split())[:200]
    return ValueError(f"{name} cannot be read as {kind}; is it cut short or damaged? ({reason})")
