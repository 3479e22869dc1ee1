# Your own photographs, with several labels each. Add --data.root.
extends: [base/shuffled_multi_label, base/frozen]
