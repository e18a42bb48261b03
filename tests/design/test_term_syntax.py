"""Random effects and smooths in a formula's text."""

import isdm_core as isdm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from isdm_core.design.syntax import parse


@pytest.mark.parametrize(
    ("text", "fixed", "labels"),
    [
        ("~ (1|g)", "1", ["(1 | g)"]),
        ("(1 | g) - 1 + x", "x", ["(1 | g)"]),
        ("~ 0 + (1 | a:b)", "", ["(1 | a:b)"]),
        ("~ -1 + (1 | a/b)", "", ["(1 | a)", "(1 | a:b)"]),
        ("~ (x | g) + (0 + log(z) | C(g))", "1", ["(1 + x | g)", "(0 + log(z) | g)"]),
        ("~ (x - 1 | Sample.Label)", "1", ["(0 + x | Sample.Label)"]),
        ("~ (1 + x || `a|b c`)", "1", ["(1 | a|b c)", "(0 + x | a|b c)"]),
        ("~ I(a | b) + s + s(`x+y`, k=5)", "1 + I(a | b) + s", ["s(x+y)"]),
        ("~ s(x) + s(x, by=g) + s(log(z + 1), bs='cc')", "1", ["s(x)", "s(x):g", "s(log(z + 1))"]),
        ("~ x + s(z, by=g) + s(z) + s(x, bs='cc')", "1 + x", ["s(z):g", "s(z)", "s(x)"]),
        ("~ a * b +\n (1 | g)", "1 + a + b + a:b", ["(1 | g)"]),
    ],
)
def test_terms_are_read_as_lme4_and_mgcv_read_them(text, fixed, labels):
    syntax = parse(text)
    assert " + ".join(map(str, syntax.parsed)) == fixed
    assert [term.label for term in (*syntax.groups, *syntax.smooths)] == labels


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("~ 1 | g", "in brackets, like"),
        ("~ x * (1 | g)", "a term by itself"),
        ("~ (0 | g)", "neither an intercept nor a slope"),
        ("~ (1 | )", "like \\(1 \\| g\\)"),
        ("~ (1 | a + b)", "needs the name of a covariate"),
        ("~ (1 | g) + (x | g)", "the effect 'g' twice"),
        ("~ x - (1 | g)", "cannot be subtracted"),
        ("~ (poly(x, 2) | g)", "must be one covariate"),
        ("~ s(x):g", "s\\(x, by=g\\)"),
        ("~ s(x, y)", "use a field"),
        ("~ s()", "must start with the covariate"),
        ("~ s(x, k=3)", "from 4 to 100"),
        ("~ s(x, K=5)", "no argument 'K'"),
        ("~ s(x, bs=cc)", "text in quotes"),
        ("~ s(x, bs='re')", 'must be "cc"'),
        ("~ s(x, period=24)", 'goes with bs="cc"'),
        ("~ x + s(x)", "includes a straight line"),
        ("~ s(__import__('os'))", "not allowed"),
        ("y ~ s(x)", "nothing before the ~"),
    ],
)
def test_a_faulty_term_is_refused_with_its_remedy(text, message):
    with pytest.raises(isdm.InputError, match=message):
        parse(text)


@given(st.lists(st.sampled_from([*"()|+-:,/=`'~01xg ", "s(", "(1|g)", "k=5", "by=g"]), max_size=12))
def test_any_text_is_read_or_refused(parts):
    try:
        syntax = parse(text := "".join(parts))
    except isdm.InputError:
        return
    assert syntax.text == text and all(name in text for name in syntax.variables)
