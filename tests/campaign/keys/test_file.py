"""Test how a campaign file is read, and how its faults are reported."""

import pytest

import earmark
from earmark import Campaign, InputError

from support.campaigns import TINY, TINY_BEST, TINY_TOML, write_tiny

WHOLE = 'customers = "c.csv"\nactions = ["a"]\nmaximize = "p"\n'


def test_a_file_with_a_byte_order_mark_and_a_windows_path(tmp_path):
    (tmp_path / "data").mkdir()
    TINY.write_csv(tmp_path / "data" / "new.csv")
    text = TINY_TOML.replace("customers.csv", r"data\new.csv").replace("\n", "\r\n")
    (tmp_path / "campaign.toml").write_bytes(text.encode("utf-8-sig"))
    assert earmark.solve(tmp_path / "campaign.toml").objective == TINY_BEST


def test_reading_options_and_side_tables_in_a_file(tmp_path):
    (tmp_path / "caps.csv").write_text("Zip;Max\n01234;33,4%\n")
    (tmp_path / "pairs.csv").write_text("a,b,gap\n99001,01234,-0.001\n")
    text = TINY_TOML.replace('"customers.csv"', '{ path = "customers.csv", decimal = "." }')
    text += 'bounds = "caps.csv"\n[[similarity]]\nbetween = "zip"\npairs = "pairs.csv"\n'
    result = earmark.solve(write_tiny(tmp_path, text))
    assert result.objective == pytest.approx(1500.5 + 0.002 * 5 + 0.999 * 2.5)


def test_a_rules_table_is_a_path_beside_the_file_unless_it_is_one_of_the_rules_words(tmp_path):
    rule = '[[similarity]]\nbetween = "zip"\npairs = "{}"\n'
    text = WHOLE + rule.format("ascending") + rule.format(r"data\new.csv")
    (path := tmp_path / "c.toml").write_text(text)
    in_words, in_a_file = Campaign.from_file(path).similarity
    assert (in_words.pairs, in_a_file.pairs.path) == ("ascending", tmp_path / "data" / "new.csv")


def test_all_faults_of_a_file_come_at_once(tmp_path):
    text = (
        TINY_TOML.replace("maximize", "maximise")
        + 'min = 3\n[[similarity]]\nbetwen = "zip"\nactions = ["aa"]\n'
    )
    with pytest.raises(InputError) as caught:
        Campaign.from_file(write_tiny(tmp_path, text))
    assert sorted(str(caught.value).splitlines()) == [
        "campaign.toml: similarity 1: `actions`: unknown action 'aa'; did you mean 'a'?",
        "campaign.toml: similarity 1: `between` is missing",
        "campaign.toml: similarity 1: unknown key 'betwen'; did you mean 'between'?",
        "campaign.toml: unknown key 'maximise'; did you mean 'maximize'?",
        "campaign.toml: volume 'cap': `min` (3) is above `max` (2)",
    ]


def test_a_campaign_file_in_a_code_page_is_refused_unless_only_comments_show_it(tmp_path):
    path = tmp_path / "c.toml"
    path.write_bytes(f"# für März\n{WHOLE}".encode("cp1252"))
    assert Campaign.from_file(path).actions == ["a"]
    path.write_bytes(f'{WHOLE}id = "Größe"\n'.encode("cp1252"))
    with pytest.raises(InputError, match="save it as UTF-8"):
        Campaign.from_file(path)
