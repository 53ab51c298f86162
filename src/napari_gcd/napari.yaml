name: napari-gcd
display_name: napari-gcd
categories: ["Image Processing"]
contributions:
  commands:
    - id: napari-gcd.denoiser
      title: GCD denoiser
      python_name: napari_gcd.widget.dock:Denoiser
    - id: napari-gcd.reconstructor
      title: CT reconstruction
      python_name: napari_gcd.widget.reconstructor:Reconstructor
    - id: napari-gcd.scan
      title: Low-dose CT scan
      python_name: napari_gcd.samples:scan_layers
    - id: napari-gcd.cells
      title: Noisy cells (2D)
      python_name: napari_gcd.samples:cells_layers
    - id: napari-gcd.time_lapse
      title: Noisy time-lapse (2D and time)
      python_name: napari_gcd.samples:time_lapse_layers
    - id: napari-gcd.blurred
      title: Blurred widefield stack (3D)
      python_name: napari_gcd.samples:blurred_layers
    - id: napari-gcd.phantom
      title: Noisy phantom (3D)
      python_name: napari_gcd.samples:phantom_layers
    - id: napari-gcd.read
      title: Open with scale, units and channels
      python_name: napari_gcd.reader:reader_for
  readers:
    # Not Zarr, whose pyramids and labels napari-ome-zarr reads, nor PNG, which holds no scale.
    - command: napari-gcd.read
      filename_patterns: ["*.tif", "*.tiff", "*.nii", "*.nii.gz", "*.mrc", "*.map", "*.rec",
                          "*.dcm", "*.ims", "*.czi", "*.lsm", "*.nd2", "*.lif"]
      accepts_directories: false
  widgets:
    - command: napari-gcd.denoiser
      display_name: GCD denoiser
    - command: napari-gcd.reconstructor
      display_name: CT reconstruction
  menus:
    napari/layers/filter:
      - command: napari-gcd.denoiser
  sample_data:
    - key: cells
      display_name: Noisy cells (2D)
      command: napari-gcd.cells
    - key: time_lapse
      display_name: Noisy time-lapse (2D and time)
      command: napari-gcd.time_lapse
    - key: phantom
      display_name: Noisy phantom (3D)
      command: napari-gcd.phantom
    - key: blurred
      display_name: Blurred widefield stack (3D)
      command: napari-gcd.blurred
    - key: scan
      display_name: Low-dose CT scan
      command: napari-gcd.scan
