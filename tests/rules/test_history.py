"""An earlier contact counts, or the user is told why not."""

from datetime import date, datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest

import earmark
from earmark import Campaign, Conflict, Contact, InputError

CATALOG = {"action": ["ping", "post"], "channel": ["sms", "mail"], "day": [20, 22]}
WEEKLY = Contact(name="weekly", actions={"channel": "sms"}, max=1, days=7)


def campaign(history, catalog=CATALOG, customers=None, **keys):
    customers = pl.DataFrame(customers or {"id": ["Uma"]})
    scores = customers.select("id").join(pl.DataFrame(catalog).select("action"), how="cross")
    return Campaign(
        customers=customers,
        scores=scores.with_columns(p=1.0),
        catalog=pl.DataFrame(catalog),
        history=pl.DataFrame(history),
        **{"id": "id", "day": "day", "maximize": "p", "max_actions": "any", "contact": WEEKLY}
        | keys,
    )


def solve(*tables, **keys):
    return earmark.solve(campaign(*tables, **keys))


def sent(result):
    return result.assignment["action"].to_list()


def test_a_label_that_the_catalog_lacks_is_reported():
    history = {"id": ["Uma"], "channel": ["text message"], "day": [19]}
    [warning] = solve(history).warnings
    assert "has no 'text message'" in warning and "rule 'weekly' does not count 1 row" in warning
    assert solve(history, spelling={"channel": "exact"}).warnings == []
    assert solve(history, contact=Contact(max=3, days=7)).warnings == []


def test_an_action_that_the_catalog_lacks_is_reported_only_where_it_decides():
    history = {"id": ["Uma"], "action": ["old ping"], "channel": ["sms"], "day": [19]}
    by_channel = solve(history)
    assert sent(by_channel) == ["post"] and by_channel.warnings == []
    [warning] = solve(history, contact=Contact(actions=["ping"], max=1, days=7)).warnings
    assert "has no 'old ping'" in warning


def test_dates_under_another_header_are_refused_unless_they_agree():
    catalog = CATALOG | {"day": [date(2027, 5, 20), date(2027, 5, 22)]}
    with pytest.raises(InputError, match=r"no column 'day'.*'mailed' has other days"):
        solve({"id": ["Uma"], "action": ["ping"], "mailed": ["02/01/2027"]}, catalog)
    agreeing = solve({"id": ["Uma"], "action": ["ping"], "mailed": ["20/05/2027"]}, catalog)
    assert sent(agreeing) == ["post"] and agreeing.warnings == []


@pytest.mark.parametrize(
    ("planned", "earlier"),
    [([20, 22], [19, 46500]), ([46500, 46502], [19, 19]), ([20, 22], ["2027-05-19"] * 2)],
)
def test_days_on_two_scales_are_refused(planned, earlier):
    with pytest.raises(InputError, match=r"column 'day'.*both as dates, or both as numbers"):
        solve({"id": "Uma", "channel": "sms", "day": earlier}, CATALOG | {"day": planned})


def test_a_history_wholly_out_of_reach_gets_a_warning():
    catalog = CATALOG | {"day": ["2027-05-20", "2027-05-22"]}
    [warning] = solve({"id": ["Uma"], "channel": ["sms"], "day": ["19 May 2025"]}, catalog).warnings
    assert "from 19 May 2025" in warning and "no earlier contact counts" in warning


def test_each_table_has_its_own_way_with_dates():
    catalog = CATALOG | {"day": ["05/20/2027", "05/22/2027"]}
    result = solve({"id": ["Uma"], "channel": ["sms"], "day": ["19.05.27"]}, catalog)
    assert sent(result) == ["post"] and result.warnings == []
    assert result.why("Uma")["actions"][0]["reason"].endswith("contacted on 19 May 2027")


DAILY = Contact(actions={"channel": "sms"}, max=1, days=1)
LATE_IN_DENVER = [datetime(2027, 5, 21, 3, tzinfo=ZoneInfo("UTC")), "2027-05-21T03:00:00Z"]


@pytest.mark.parametrize("moment", LATE_IN_DENVER)
def test_a_moment_counts_on_its_day_in_the_campaigns_zone(moment):
    history = {"id": ["Uma"], "channel": ["sms"], "day": [moment]}
    plain = CATALOG | {"day": [date(2027, 5, 20), date(2027, 5, 22)]}
    assert "set `time_zone`" in solve(history, plain, contact=DAILY).warnings[0]

    denver = ZoneInfo("America/Denver")
    zoned = CATALOG | {"day": [datetime(2027, 5, day, tzinfo=denver) for day in (20, 22)]}
    with_offset = CATALOG | {"day": ["2027-05-20 09:00-06:00", "2027-05-22 09:00-06:00"]}
    for result in (
        solve(history, plain, contact=DAILY, time_zone="America/Denver"),
        solve(history, zoned, contact=DAILY),
        solve(history, with_offset, contact=DAILY),
    ):
        assert sent(result) == ["post"] and result.warnings == []


def test_an_unknown_zone_is_refused():
    with pytest.raises(InputError, match="'Denver' is not a time zone"):
        campaign({"id": ["Uma"]}, time_zone="Denver")


@pytest.mark.parametrize(("booked", "allowed"), [(19, True), (20, False), (24, False), (25, True)])
def test_a_booked_second_bars_a_first_within_its_days(booked, allowed):
    rule = Conflict(name="quiet", first={"channel": "sms"}, then={"channel": "mail"}, days=5)
    history = {"id": ["Uma"], "channel": ["mail"], "day": [booked]}
    result = solve(history, CATALOG | {"day": [20, 40]}, contact=[], conflict=rule)
    assert ("ping" in sent(result)) == allowed
    reason = result.why("Uma")["actions"][0]["reason"]
    assert allowed or reason == f"barred by `quiet`: contacted on day {booked}"


PER_HOME = WEEKLY.replace(per="home")


def test_someone_who_is_no_customer_counts_toward_their_household():
    customers = {"id": ["Uma", "Vic"], "home": [7, 8]}
    history = {"id": ["Wes"], "home": ["007"], "channel": ["sms"], "day": [19]}
    result = solve(history, customers=customers, contact=PER_HOME)
    assert result.assignment.filter(action="ping")["id"].to_list() == ["Vic"]
    assert result.warnings == []
    assert result.why("Uma")["actions"][0]["reason"] == "barred by `weekly`: contacted on day 19"

    del history["home"]
    [warning] = solve(history, customers=customers, contact=PER_HOME).warnings
    assert "give it the column 'home'" in warning


def test_a_held_out_member_counts_toward_the_household():
    customers = {"id": list(range(200)), "home": [k // 2 for k in range(200)]}
    history = {"id": list(range(0, 200, 2)), "channel": "sms", "day": 19}
    solved = campaign(history, customers=customers, contact=PER_HOME, holdout="30%")
    result = earmark.solve(solved)
    assert set(sent(result)) == {"post"}
    again = result.decide(solved.customers, scores=solved.scores, history=solved.history)
    assert set(again["action"]) == {"post"}
