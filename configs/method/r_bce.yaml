# RebalancedBCE with the recipe's constants, without the focal factor.
model:
  perturbation: null
  loss: {if_unset: RebalancedBCE, focal: false}
