# conda env create --file conda/environments/all_cuda-12.yaml, then in it: pip install --no-deps .
name: rapids-tron-cuda12
channels:
  - rapidsai
  - conda-forge
dependencies:
  - cuda-version>=12,<13
  - python>=3.11
  - pip
  - joblib>=1.4
  - numba>=0.62
  - numpy>=2.0
  - pyarrow>=19.0.1
  - scikit-learn>=1.6
  - scipy>=1.14
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - cudf>=26.10,<26.11
  - cuml>=26.10,<26.11
  - cupy>=14
  - numba-cuda>=0.30,<0.31
  - numpy<2.5
  - rmm>=26.10,<26.11
  - dask>=2025.9
  - dask-cuda>=26.10,<26.11
  - dask-cudf>=26.10,<26.11
  - matplotlib>=3.9
