# Your own photographs, one class each. Add --data.root.
extends: [base/single_label, base/frozen]
