"""The public names, signatures and flags, as `public.txt` records them.

After adding one, run `python tests/test_public.py` to record it. No line is ever taken out.
"""

import argparse
import ast
import inspect
import re
from pathlib import Path

import pytest

import tfp_stgp as stgp
from tfp_stgp.cli import arguments

ROOT = Path(__file__).parent.parent
RECORD = Path(__file__).with_name("public.txt")
# What the package's own parts ask of one another, and the classes that users only receive.
INTERNAL = set(
    """
    around as_problem converter cost current_posterior drift feedback_and_emission for_export
    for_first_pass implied_width in_terms_of_atoms learned_variables match predict_at_inputs
    predict_f_and_y prepare_sites reads_in_python require_usable row_count sampling_design
    saved_arguments saved_sites saves_attribute scaling settle_sites shape_parameters
    showing_progress site_store beliefs left_out predictive report sweep
    begin_training judged_by migrate answers averaged warn_of_thin_series
    describe_model fit_plan keeping_parameters_without parts plan_answers quantities set_units
    with_new_rows
    choices components_at_inputs family fit_rows latent plan turned_columns
    """.split()  # noqa: SIM905
)
RECEIVED = {"BlockTridiagonalFactor", "HurdleModel", "Posterior", "StateSpace", "TableModel"}


def signature(function):
    found = inspect.signature(function)
    bare = [x.replace(annotation=x.empty) for x in found.parameters.values() if x.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    ours = [x for x in cls.__mro__ if x.__module__.startswith("tfp_stgp")]
    names = {name for x in ours for name in (*vars(x), *inspect.get_annotations(x))}
    for name in sorted(x for x in names - INTERNAL if not x.startswith("_")):
        value = getattr(cls, name, None)
        yield f".{name}{signature(value) if inspect.isroutine(value) else ''}"


def public(module=stgp, prefix="stgp"):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", value


def lines():
    for name, value in public():
        yield name if name.split(".")[-1] in RECEIVED else name + signature(value)
        if not inspect.isroutine(value):
            cls = value if inspect.isclass(value) else type(value)
            yield from (name + member for member in members(cls))
    (commands,) = [
        x for x in arguments.parser()._actions if isinstance(x, argparse._SubParsersAction)
    ]
    for name, command in commands.choices.items():
        for action in command._actions[1:]:
            choices = f" {list(action.choices)}" if action.choices else ""
            yield f"tfp-stgp {name} {' '.join(action.option_strings) or action.dest}{choices}"


def offers(line):
    """A line's name, what a call gives by position, and its keywords or choices."""
    if line.startswith("tfp-stgp"):
        name, bracket, choices = line.partition(" [")
        return name, [], set(ast.literal_eval(bracket + choices)) if bracket else set()
    name, _, arguments = line.removesuffix(")").partition("(")
    arguments = re.split(r", (?![^(]*\))", arguments)
    starred = [i for i, x in enumerate(arguments) if x.startswith("*")]
    cut = min(starred, default=len(arguments))
    return name, [x for x in arguments[:cut] if x], set(arguments[cut:]) - {"*"}


def still_works(old, new):
    # "auto" is Gaussian too, but for short positive series, whose forecasts it corrects.
    if "likelihood='auto'" in new:
        old = old.replace("likelihood='gaussian'", "likelihood='auto'")
    (name, positions, keywords), (new_name, new_positions, new_keywords) = offers(old), offers(new)
    keywords = {x for x in keywords if not any(y.startswith(f"{x}=") for y in new_keywords)}
    added = [*new_positions[len(positions) :], *(new_keywords - keywords)]
    return (
        name == new_name
        and positions == new_positions[: len(positions)]
        and keywords <= new_keywords
        and (name.startswith("tfp-stgp") or all("=" in x or x.startswith("*") for x in added))
    )


def test_the_public_interface_is_as_recorded():
    recorded, present = set(RECORD.read_text().splitlines()), set(lines())
    broken = [old for old in recorded - present if not any(still_works(old, x) for x in present)]
    assert not broken, "Programs rely on these. Keep them working."
    assert not present - recorded, "Record these with `python tests/test_public.py`."


@pytest.mark.parametrize(
    ("old", "new", "works"),
    [
        ("f(a, *, b=1)", "f(a, c=(1, 2), *, d=0, b=1)", True),
        ("f(a, b=1)", "f(a, c=2, b=1)", False),
        ("f(a, *, b=1)", "f(a, *, b=2)", False),
        ("f(a)", "f(a, *, b)", False),
        ("f(*, b)", "f(*, b=None)", True),
        ("f(*, b=None)", "f(*, b)", False),
        ("tfp-stgp fit --kind ['a']", "tfp-stgp fit --kind ['b', 'a']", True),
        ("tfp-stgp fit --kind ['a', 'b']", "tfp-stgp fit --kind ['a']", False),
    ],
)
def test_only_optional_additions_keep_a_line_working(old, new, works):
    assert still_works(old, new) == works


def test_the_reference_leaves_out_what_is_internal():
    assert f"!^({'|'.join(sorted(INTERNAL))})$" in (ROOT / "mkdocs.yml").read_text()


def test_every_public_name_is_in_the_reference():
    page = (ROOT / "docs" / "api.md").read_text()
    for name, value in public():
        assert f"::: tfp_{name}\n" in page
        assert inspect.getdoc(value), name


if __name__ == "__main__":
    everything = sorted({*RECORD.read_text().splitlines(), *lines()})
    RECORD.write_text("".join(f"{line}\n" for line in everything))
