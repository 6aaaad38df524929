"""Bring the JSON record of a saved uplift model from an earlier format to the current one."""

from itertools import combinations
from typing import Any

Record = dict[str, Any]

# The default model of format 1 multiplied each two among this many of its first numeric features.
_MULTIPLIED_FEATURES_IN_FORMAT_1 = 14
# Format 2 kept at most this many labels of a feature.
_MOST_LABELS_IN_FORMAT_2 = 500


def upgrade_model(record: Record, version: int) -> Record:
    """Return a model of format 1 or 2 in format 3. Neither record includes the file's header."""
    if version == 1:
        record = _format_1_to_2(record)
    return _format_2_to_3(record)


def _format_1_to_2(record: Record) -> Record:
    """List the products of features that format 1 left implicit. Format 1 had no payments."""
    predictor = record["predictor"]
    if "slopes" in predictor:
        features = record["features"] if predictor["bent"] else []
        numeric = [k for k, feature in enumerate(features) if feature["kind"] != "label"]
        products = [
            [{"feature": feature, "shape": "side", "at": 0.0, "mean": 0.0} for feature in factors]
            for factors in combinations(numeric[:_MULTIPLIED_FEATURES_IN_FORMAT_1], 2)
        ]
        predictor = predictor | {"products": products}
    return {"payments": None} | record | {"predictor": predictor}


def _format_2_to_3(record: Record) -> Record:
    """Add what format 2 lacked: the control's cost, the scores' note, and their uncertainty.

    Format 2 dropped the rare spellings of a feature with many labels, so the labels of such a
    feature are matched exactly.
    """
    features = []
    for feature in record["features"]:
        has_dropped_labels = len(feature["shares"]) >= _MOST_LABELS_IN_FORMAT_2
        features.append(feature | {"spelling": "exact" if has_dropped_labels else None})
    money = record["money"] and record["money"] | {"control_cost": 0.0}
    return {"note": None, "uncertainty": None} | record | {"features": features, "money": money}
