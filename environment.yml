# conda env create -f environment.yml && conda activate mechfit && pip install --no-deps .
# --no-deps keeps pip from putting cyipopt-wheels over conda's cyipopt.
name: mechfit
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - casadi
  - charset-normalizer
  - cloudpickle
  - cyipopt
  - jinja2
  - loky
  - matplotlib-base
  - networkx
  - numpy
  - pandas
  - pint
  - pip
  - pyomo
  - python-calamine
  - salib
  - scipy
  - statsmodels
  - threadpoolctl
  - tqdm
