"""Train and score on the handwritten digits that scikit-learn ships (E. Alpaydin, C. Kaynak)."""

import time

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from rapids_tron import LogisticRegression

pixels, digit = load_digits(return_X_y=True)
X, X_test, y, y_test = train_test_split(pixels / 16, digit, random_state=0)

model = LogisticRegression(C=4)
start = time.perf_counter()
report = model.fit(X, y).fit_report_
seconds = time.perf_counter() - start

print(f"Data:     {len(X)} images of {len(np.unique(y))} digits, {len(X_test)} held out")
print(f"Accuracy: {model.score(X_test, y_test):.1%}")
print(f"Time:     {1000 * seconds:.0f} ms for {report.n_iter} Newton steps")
print(f"Ran on:   {report.backend} with {report.n_threads} threads, because {report.reason}")
