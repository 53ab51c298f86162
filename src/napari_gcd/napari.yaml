name: napari-gcd
display_name: napari-gcd
categories: ["Image Processing"]
contributions:
  commands:
    - id: napari-gcd.denoiser
      title: GCD denoiser
      python_name: napari_gcd.widget.dock:Denoiser
    - id: napari-gcd.cells
      title: Noisy cells (2D)
      python_name: napari_gcd.samples:cells_layers
    - id: napari-gcd.phantom
      title: Noisy phantom (3D)
      python_name: napari_gcd.samples:phantom_layers
  widgets:
    - command: napari-gcd.denoiser
      display_name: GCD denoiser
  menus:
    napari/layers/filter:
      - command: napari-gcd.denoiser
  sample_data:
    - key: cells
      display_name: Noisy cells (2D)
      command: napari-gcd.cells
    - key: phantom
      display_name: Noisy phantom (3D)
      command: napari-gcd.phantom
