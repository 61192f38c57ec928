site_name: xstpca
site_description: Principal components, gap filling and error maps for incomplete space-time data
theme:
  name: material
  font: false  # the site asks nothing of other hosts
  palette:
    primary: blue grey
  features:
    - content.code.copy
    - navigation.indexes
extra_css:
  - style.css
exclude_docs: tools/
hooks:
  - docs/tools/reference.py
  - docs/tools/maths.py
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - def_list
  - md_in_html
  - tables
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences
nav:
  - Getting started: index.md
  - Gallery:
      - gallery/index.md
      - gallery/lake-patterns.md
      - gallery/cloudy-sea.md
      - gallery/regional-mean.md
      - gallery/pollutant-profiles.md
      - gallery/exposures.md
      - gallery/station-trends.md
      - gallery/mesh.md
      - gallery/global-archive.md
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
  - Error bars:
      - What they mean, and when to doubt them: uncertainty.md
      - Intervals, draws and averages: error-bars.md
  - Data:
      - Data layouts: data-layouts.md
      - Meshes, surfaces and volumes: meshes.md
      - Station tables: station-tables.md
      - Covariates, errors and outliers: side-data.md
      - Large archives: scaling.md
      - The model file: model-file.md
  - The command: command.md
  - Plots: plots.md
  - Reference:
      - Overview: api.md
      - reference/fitting.md
      - reference/model.md
      - reference/plots.md
      - reference/data.md
  - Coming from other tools: coming-from.md
  - Measured figures: figures.md
  - Contributing: contributing.md
