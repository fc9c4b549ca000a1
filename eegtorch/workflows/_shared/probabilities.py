"""Class probabilities as columns of a table."""

import numpy as np
import pandas as pd


def probability_columns(classes: tuple[str, ...] | list[str]) -> list[str]:
    return [f"p_{name}" for name in classes]


def with_prediction(table: pd.DataFrame, classes: tuple[str, ...] | list[str]) -> pd.DataFrame:
    """Put the most probable class before the probability columns."""
    columns = probability_columns(classes)
    names = np.array(classes, dtype=object)[table[columns].to_numpy().argmax(1)]
    other = [name for name in table if name not in (*columns, "prediction")]
    return table.assign(prediction=names)[[*other, "prediction", *columns]]
