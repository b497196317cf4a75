"""Reading rows again with a fitted model: for its standard errors, or its deviance."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from .._inference.request import Request
from .._inference.summarise import summarise
from .._inference.summary import Summary
from .._model.datafit import DataFit, Size
from .._model.rows import Rows
from .._placement.sources import DataStats, FitSpec, Part, Source
from .._runtime.threads import open_threads
from .fitting import Fitting


class Revisiting(Fitting):
    def summary(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        robust: bool | str = False,
        level: float = 0.95,
        frequency_weights: bool = False,
        offset: Any = None,
        clusters: Any = None,
        columns: Any = None,
        reference: Any = None,
        at: Any = None,
        at_offset: Any = None,
    ) -> Summary:
        """The coefficients with their standard errors, tests and intervals.

        Parameters
        ----------
        X, y, sample_weight, offset
            What the model was fitted to.
        robust : bool, or "HC0" to "HC3"
            Give sandwich errors, which hold even if the model of the noise is wrong. True is HC0.
        level : float
            Of the intervals.
        frequency_weights : bool
            A weight is a count of identical rows. If not, it is a row's precision.
        clusters : a value for each row, or a column's name; or two of either, as a list or a frame
            Give errors that hold even if the rows of a cluster are correlated.
        columns : list of names or positions
            Only these, with no limit on the count of the others' coefficients.
        reference : dict from columns to levels
        at, at_offset : rows like X's, and their offsets
            Also give the intervals of their means.
        """
        model = self._model()
        wanted = columns, reference, at, at_offset
        request = Request.of(robust, clusters is not None, level, frequency_weights, *wanted)
        rows = Rows(y, sample_weight, offset, clusters)
        return summarise(self, model.opened(X, y), rows, request)

    def _known_stats(self) -> DataStats:
        """What the fit found, so that no pass is spent on finding it again."""
        encoding, names = self._encoding(), getattr(self, "feature_names_in_", None)
        classes = np.asarray(self.classes_) if self._classifies else None
        classes = classes[:2] if classes is not None and self._has_many_labels else classes
        n_rows, counts = self._training["n_rows"], encoding.level_counts
        n_values = n_rows * (encoding.width - sum(counts) + len(counts))
        return DataStats(
            Size(n_rows, encoding.width, n_values, bool(counts), bool(counts), counts),
            np.dtype(float),
            "numpy",
            None if names is None else list(names),
            classes,
            np.ones(1 if classes is None else len(classes)),
            encoding,
            1 if self._classifies and not self._has_many_labels else len(self._coefficients()),
            words=dict.fromkeys(self._training.get("words", ()), 1.0) or None,
        )

    @contextmanager
    def _opened_again(self, X: Any, rows: Rows) -> Iterator[Source]:
        """Rows for a fitted model, wherever they lie."""
        model = self._model()
        model.check_offset(rows.offset)
        if rows.offset is not None:
            self._check_offset(len(model.linear.coef))
        reading = self._with_targets(model.encoding.reading)
        reading = reading._replace(features=model.columns.listed())
        with (
            self._source_for(X) as open_source,
            open_threads(self.n_jobs) as threads,
            closing(
                open_source(model.opened(X, rows.y), rows, threads, self._resources(), reading)
            ) as source,
        ):
            yield source

    @contextmanager
    def _placed(self, X: Any, rows: Rows) -> Iterator[DataFit]:
        """The data fit of such rows, with no class weights."""
        with self._opened_again(X, rows) as source:
            known = self._known_stats()
            if isinstance(source, Part):
                self._model().columns.check_count(source.frame.n_columns)
            yield source.place(
                FitSpec(self._loss(known)[0], self._resources(), known.classes, None, known)
            )
