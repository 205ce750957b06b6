"""Importing the packages that not every Python can install."""

import importlib

REMEDIES = {
    "dowhy": "Run `pip install dowhy`; DoWhy 0.14 needs a Python below 3.14.",
    "causallearn": "Run `pip install causal-learn`.",
}


def require(module: str, purpose: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {module}. {REMEDIES[module]}") from error
