# A frozen pretrained network. Cross-validation on its cached features chooses the method and fits the head.
model:
  network: {class_path: TransformersBackbone}
  tuning:
    class_path: HeadTuning
    init_args: {choose_features: true}
  decisions: {class_path: Decisions}
data:
  transform: {class_path: ScaledPhotos}
trainer:
  max_epochs: 0
  precision: auto
