site_name: xstpca
site_description: Principal components, gap filling and error maps for incomplete space-time data
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
nav:
  - Getting started: index.md
  - From a download to exposures: exposures.md
  - Choosing a method: choosing.md
  - Methods:
      - Functional PCA: fpca.md
      - Filling grids: grid-field.md
      - Station networks over time: fts.md
      - Many species: species.md
      - Filling stations: station-field.md
      - PCA, DINEOF and relatives: lowrank.md
      - Rotation and bootstrap: rotation-bootstrap.md
  - Covariates, errors and outliers: side-data.md
  - Error bars, draws and averages: error-bars.md
  - Data:
      - Data layouts: data-layouts.md
      - Meshes, surfaces and volumes: meshes.md
      - Station tables: station-tables.md
      - Large archives: scaling.md
      - The command: command.md
      - The model file: model-file.md
  - Plots: plots.md
  - API: api.md
  - Coming from other tools: coming-from.md
  - Measured figures: figures.md
  - Contributing: contributing.md
