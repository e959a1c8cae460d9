"""The 1999 experiments' known answers, in packets per 500 ms, at the end of each 40 s phase."""

OPTIMUM = {
    "homogeneous": [
        ({"s1": 200}, 49.75),
        ({"s1": 100, "s2": 100}, 99.01),
        ({"s1": 66.67, "s2": 66.67, "s3": 66.67}, 147.78),
        ({"s2": 100, "s3": 100}, 99.01),
        ({"s3": 200}, 49.75),
    ],
    "heterogeneous": [
        ({"s1": 200}, 49.75),
        ({"s1": 100, "s2": 100}, 99.01),
        ({"s1": 49.75, "s2": 49.75, "s3": 100.50}, 197.04),
        ({"s2": 66.33, "s3": 133.67}, 148.51),
        ({"s3": 200}, 99.50),
    ],
}

# What Low and Lapsley's equation (9) alone reaches with the published step.
RECURSION = {
    "homogeneous": [
        {"s1": 200.0},
        {"s1": 100.2, "s2": 100.2},
        {"s1": 78.2, "s2": 78.2, "s3": 78.2},
        {"s2": 97.0, "s3": 97.0},
        {"s3": 195.6},
    ],
    "heterogeneous": [
        {"s1": 200.0},
        {"s1": 100.2, "s2": 100.2},
        {"s1": 58.2, "s2": 58.2, "s3": 117.4},
        {"s2": 64.3, "s3": 129.6},
        {"s3": 185.8},
    ],
}


def weight(experiment, flow):
    return 2e4 if (experiment, flow) == ("heterogeneous", "s3") else 1e4


def price_for(experiment, flow, rate):
    """The path price at which a log1p source sends this rate."""
    return weight(experiment, flow) / (1 + rate)
