name: mdpnas
channels:
  - conda-forge
dependencies:
  - python>=3.10
  - joblib>=1.5
  - numba>=0.61
  - numpy>=1.26
  - scipy>=1.13
  - matplotlib>=3.8.2
  - jupyter
  - pip
  - pip:
      - -e .[test]
