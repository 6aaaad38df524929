"""A formula reports the labels that it looks for, however the column reaches the comparison."""

import pytest

from earmark._io.formulas.compared_labels import compared_columns
from earmark._io.formulas.formula import parse_formula

ANSWERS = ["yes", "no"]


def compared(*texts):
    formulas = [parse_formula(f"f{number}", text) for number, text in enumerate(texts)]
    return {each.column: each for each in compared_columns(formulas)}


@pytest.mark.parametrize(
    "texts",
    [
        ["x = 'yes'"],
        ["lower(x) = 'yes'"],
        ["'yes' <> trim(lower(x))"],
        ["CAST(x AS TEXT) IN ('yes')"],
        ["CASE lower(coalesce(x, 'no')) WHEN 'yes' THEN 0 ELSE 1 END"],
        ["coalesce(lower(x), 'no') IS DISTINCT FROM 'yes'"],
        ["nullif(rtrim(x), 'yes') IS NULL"],
        ["x ILIKE 'yes'"],
        ["lower(x)", "f0 = 'yes'"],
        ["x", "if(n > 1, f0, 'no')", "lower(f1) = 'yes'"],
    ],
)
def test_a_whole_comparison_names_its_labels(texts):
    assert {name: each.labels for name, each in compared(*texts).items()} == {"x": ("yes",)}


@pytest.mark.parametrize(
    ("text", "missed"),
    [
        ("x = 'yes'", []),
        ("lower(x) = 'yes'", ["1", "Y", "true"]),
        ("trim(x) = 'yes'", ["1", "Y", "YES", "true"]),
        ("lower(x) IN ('yes', 'y', 'true') OR trim(x) = '1'", []),
        ("x ILIKE 'yes'", ["1", "Y", "true"]),
        ("x LIKE 'y%'", ["1", "Y", "YES", "true"]),
        ("left(upper(x), 1) = 'Y'", ["1", "true"]),
        ("starts_with(lower(x), 'y')", ["1", "true"]),
    ],
)
def test_a_spelling_that_the_formula_does_not_match_is_missed(text, missed):
    labels = ["yes", "yes ", "YES", "Y", "true", "1", "no", "opted out"]
    column = compared(text)["x"].knowing(labels)
    assert sorted(filter(column.is_missed, labels)) == missed


@pytest.mark.parametrize("text", ["x LIKE 'y%'", "left(x, 1) = 'y'", "regexp_like(x, '^y')"])
def test_a_partial_comparison_counts_only_among_answers(text):
    column = compared(text)["x"]
    assert column.knowing(["york", "yvonne", "nan"]).labels == ()
    assert "yes" in column.knowing(ANSWERS).labels


def test_a_formula_that_tests_no_label_reports_none():
    assert compared("x > 1", "x = y", "lower(x) || 'a'", "left(x, n) = 'a'") == {}
