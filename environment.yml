# conda env create -f environment.yml && conda activate mechfit && pip install .
name: mechfit
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - casadi>=3.7
  - charset-normalizer>=3.3
  - cloudpickle>=3.0
  - cyipopt
  - jinja2>=3.1
  - loky>=3.4
  - matplotlib-base>=3.9
  - networkx>=3.2
  - numba>=0.61
  - numpy>=2.2
  - pandas>=2.2.3
  - pint>=0.24.4
  - pip
  - pyomo>=6.10
  - salib>=1.5.2
  - scipy>=1.14
  - statsmodels>=0.14.4
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pip:
      - python-calamine>=0.11  # earlier ones can exhaust the memory on a damaged xls file
