"""Small random choices, for the generators of campaigns."""


def pick(rng, *options):
    """Unlike `rng.choice`, it takes options of any type."""
    return options[rng.integers(len(options))]


def chance(rng, probability):
    return bool(rng.random() < probability)
