"""Write docs/api.md from the docstrings, as plain Markdown that can be read in a clone."""

import argparse
import ast
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import torchadmm as ta
from torchadmm import sklearn
from torchadmm.layers.parameters import CodingParameters
from torchadmm.learning.learn import ROUGH
from torchadmm.model.hooks import SolveHook

PAGE = Path(__file__).parents[2] / "docs" / "api.md"
WIDTH = 110
SECTIONS = {
    "Layers": "BPDN CBPDN Solution SparseCodes Stage Status sparsify nnls",
    "Solvers": "ADMM Unrolled OMP ConvergenceWarning ConvergenceError",
    "Regularisers": "Regularizer L1 GroupL1 L1Ball Simplex Box Firm",
    "Losses": "Loss SquaredLoss AbsoluteLoss HuberLoss NoiseBound",
    "Counts, labels and measurements": "Likelihood PoissonLoss LogisticLoss QuantileLoss Operator",
    "Penalty policies": "ResidualBalancing SpectralRadius FixedPenalty PenaltyPolicy PolicyTraits",
    "Monitoring": "watch TensorBoardHook History Progress",
    "Pictures": "highpass denoise Denoiser load_codes CodedPicture CodesDataset transforms.SparseCode",
    "Dictionaries": "default_dictionary load_dictionary learn_dictionary",
    "For scikit-learn": "sklearn.SparseCoder sklearn.DictionaryLearning",
    "Problems of your own": "Problem ProblemSolution",
}
# These are made by the library, so their constructors are of no interest.
RESULTS = ("Solution", "Stage", "Status", "Progress", "CodedPicture", "ProblemSolution")


def _is_ours(value: Any) -> bool:
    return getattr(value, "__module__", "").startswith("torchadmm")


def _signature(name: str, function: Any) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    text = f"{name}{inspect.Signature(parameters)}".replace("<factory>", "ResidualBalancing()")
    lines = textwrap.wrap(text.replace(repr(ROUGH), "ADMM(...)"), WIDTH, subsequent_indent="    ")
    return "\n".join(["```text", *lines, "```"])


def _markdown(docstring: str) -> str:
    """Sections such as `Args:` become lists."""
    lines, in_list = [], False
    for line in inspect.cleandoc(docstring).splitlines():
        if line in ("Args:", "Attributes:", "Returns:", "Raises:"):
            in_list = True
            lines += [line.replace("Args", "Arguments"), ""]
        elif in_list and line.startswith("    "):
            lines.append(re.sub(r"^(\**\w+): ", r"- `\1`: ", line[4:]).replace("    ", "  ", 1))
        else:
            in_list = False
            lines.append(line)
    return "\n".join(lines)


def _attributes(kind: type) -> Iterator[str]:
    """List the class's public attributes that have a docstring under them."""
    body = ast.parse(inspect.getsource(kind)).body[0].body  # type: ignore[attr-defined]
    for first, second in pairwise(body):
        if isinstance(first, ast.Assign | ast.AnnAssign) and isinstance(second, ast.Expr):
            name = re.split("[:=]", ast.unparse(first))[0].strip()
            if not name.startswith("_"):
                yield f"- `{name}`: {' '.join(ast.literal_eval(second.value).split())}"


def _members(kind: type, known: set[Any]) -> Iterator[str]:
    """Describe the methods and properties that have a docstring, unless an earlier class has them too."""
    for name in dict.fromkeys(name for base in kind.__mro__ if _is_ours(base) for name in vars(base)):
        member = inspect.getattr_static(kind, name)
        function = next(
            (getattr(member, part) for part in ("fget", "func", "__func__") if hasattr(member, part)), member
        )
        if name.startswith("_") or not inspect.isfunction(function) or not function.__doc__:
            continue
        if function not in known and name not in vars(SolveHook):
            known.add(function)
            is_property = isinstance(member, property | cached_property)
            yield f"#### {kind.__name__}.{name}" + " (property)" * is_property
            if not is_property:
                yield _signature(name, function)
            yield _markdown(function.__doc__)


def _entry(name: str, known: set[Any]) -> Iterator[str]:
    value: Any = ta
    for part in name.split("."):
        value = sklearn if part == "sklearn" else getattr(value, part)
    yield f"### {name}"
    if name not in RESULTS and _is_ours(value.__init__ if inspect.isclass(value) else value):
        yield _signature(f"ta.{name}", value)
    yield _markdown(value.__doc__)
    if name == "BPDN":
        yield "**The options below, and the members named `BPDN.…`, serve both layers.**"
        yield _markdown(CodingParameters.__doc__)
    if name == "Status":
        yield (
            ", ".join(f"`{status.name}`" for status in value)
            + ": see [the statuses](troubleshooting.md#statuses)."
        )
    elif inspect.isclass(value):
        if attributes := "\n".join(_attributes(value)):
            yield f"Attributes:\n\n{attributes}"
        yield from _members(value, known)


def page() -> str:
    if missing := set(ta.__all__) - set(" ".join(SECTIONS.values()).split()):
        sys.exit(f"Add {', '.join(sorted(missing))} to SECTIONS.")
    known: set[Any] = set()
    parts = ["# API reference", "`scripts/maintenance/write_api.py` makes this page from the docstrings."]
    for heading, names in SECTIONS.items():
        parts.append(f"## {heading}")
        for name in names.split():
            parts.extend(_entry(name, known))
    return "\n\n".join(parts) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if the page is out of date")
    if not parser.parse_args().check:
        PAGE.write_text(page(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != page():
        sys.exit("docs/api.md is out of date: run scripts/maintenance/write_api.py")


if __name__ == "__main__":
    main()
