"""Design of experiments, for precise parameters and for telling rival models apart.

- `exact_design` chooses the conditions of given plans, and `approximate_design` shares runs among fixed candidates.
- `problem` turns the arguments of either into models, plans and a criterion.
- `information_matrices` poses a criterion in an NLP. The formulas are in `alphabetic_criteria`, which also says where a
  new one goes, and in `discrimination_criteria`.
- `simulation_study` judges a plan by fitting many synthetic data sets, which `synthetic_fits` makes from
  `study_truth`, `synthetic_noise`, `inherited_parameters` and `derived_quantities`.
"""
