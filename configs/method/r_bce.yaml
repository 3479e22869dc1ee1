# The recipe's RebalancedBCE, without the focal factor.
model:
  perturbation: null
  loss: {focal: false}
