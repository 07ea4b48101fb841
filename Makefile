# Every target sets up what it needs in $(VENV). Python 3.11 gets PyMC 5, and later versions PyMC 6.
PYTHON ?= python3
VENV ?= .venv
TESTS ?= -m 'not slow'
BIN := $(abspath $(VENV))/bin
ENV := $(VENV)/.installed
UV := .venv-uv/bin/uv

.PHONY: demo test lint docs bench lock

# ArviZ 0 announces its successor on import.
demo: $(ENV)
	$(BIN)/python -W ignore::FutureWarning:arviz examples/quickstart.py

test: $(ENV)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup $(TESTS)

lint: $(ENV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(ENV)
	$(BIN)/mkdocs build --strict

# DATA is a folder with the real data sets. Without it, benchmarks simulate data or leave those rows out.
bench: $(ENV)
	cd benchmarks && for script in peers exact exact_calibration result_check regression startup scale cluster; do $(BIN)/python $$script.py || exit; done
	cd benchmarks && $(BIN)/python gibbs.py $(if $(DATA),$(abspath $(DATA))/brca10.csv)
	cd benchmarks && $(BIN)/python mixed_models.py $(abspath $(DATA))
	cd benchmarks && $(BIN)/python count_data_sets.py $(abspath $(DATA))
	cd benchmarks && $(BIN)/python library_nuts.py $(abspath $(DATA))
	cd benchmarks && $(BIN)/python edge_selection.py $(if $(DATA),$(abspath $(DATA))/wenchuan.csv)
	cd benchmarks && $(BIN)/python networks.py $(abspath $(DATA))
	cd benchmarks && $(BIN)/python evidence.py $(abspath $(DATA))
	cd benchmarks && $(BIN)/python latent_fields.py
	cd benchmarks && $(BIN)/python coverage_study.py --more
	cd benchmarks && $(BIN)/python random_models_study.py

lock: $(UV)
	$(UV) pip compile pyproject.toml --all-extras --universal --python-version 3.11 --upgrade \
		--no-header --no-annotate --quiet --output-file requirements.lock

$(UV):
	$(PYTHON) -m venv .venv-uv
	.venv-uv/bin/python -m pip install --quiet "uv>=0.11"

$(ENV): pyproject.toml requirements.lock | $(UV)
	$(PYTHON) -m venv --without-pip $(VENV)
	$(UV) pip install --system-certs --quiet --compile-bytecode --python $(BIN)/python -r requirements.lock -e .
	touch $@
