# tests/test_packaging.py keeps the version and the dependencies in step with pyproject.toml.
schema_version: 1

context:
  version: "0.4.0"

package:
  name: rapids-tron
  version: ${{ version }}

source:
  path: ../../..

build:
  noarch: python
  script: python -m pip install . --no-deps --no-build-isolation
  python:
    entry_points:
      - rapids-tron = rapids_tron._cli.main:main
      - rapids-tron-percolator = rapids_tron._cli.main:percolator

requirements:
  host:
    - hatchling >=1.27
    - pip
    - python >=3.11
  run:
    - python >=3.11
    - joblib >=1.4
    - numba >=0.62
    - numpy >=2.0
    - pyarrow >=19.0.1
    - scikit-learn >=1.6
    - scipy >=1.14
    - threadpoolctl >=3.5
    - tqdm >=4.66
  # The GPU packages are optional; conda/environments has them.
  run_constraints:
    - cudf >=26.10,<26.11
    - cuml >=26.10,<26.11
    - cupy >=14
    - numba-cuda >=0.30,<0.31
    - numpy <2.5
    - rmm >=26.10,<26.11

tests:
  - python:
      imports:
        - rapids_tron
      pip_check: false
  - script:
      - rapids-tron --help
      - rapids-tron-percolator --version

about:
  summary: Linear models trained by the trust-region Newton method, on cuDF data or on host threads
  license: Apache-2.0
  license_file: LICENSE
