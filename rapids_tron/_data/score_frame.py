"""The pandas result of `predict_proba`, which serves cuML's habits and scikit-learn's."""

from typing import Any

import pandas as pd


class ScoreFrame(pd.DataFrame):
    """A DataFrame that also takes NumPy's `[:, 1]`."""

    def __getitem__(self, key: Any) -> Any:
        return self.to_numpy()[key] if isinstance(key, tuple) else super().__getitem__(key)

    def __reduce__(self) -> Any:
        return pd.DataFrame, (pd.DataFrame(self),)  # a stored result must not depend on this class
