PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --numprocesses 2
RUFF := --config tools/ruff.toml
export PYTHON

.PHONY: demo setup test test-long lint format test-colcon test-humble test-jazzy test-install benchmark docs

demo: setup
	@$(BIN)/se23 demo $(if $(DATASET),"$(DATASET)")

setup: .venv/.ready

.venv/.ready: setup.py $(wildcard tools/requirements-*.txt) tools/setup_venv.sh tools/install_ros.sh tools/build_messages.sh
	@bash tools/setup_venv.sh
	@touch $@

# The node's tests mostly wait, each worker in a DDS domain of its own, so they run apart from those
# that compute. Without ROS they all skip, which pytest ends with 5.
test: lint
	$(PYTEST) -m "not long" --ignore test/ros
	$(PYTEST) -m "not long" test/ros || [ $$? -eq 5 ]

test-long: setup
	$(PYTEST) -m long --ignore test/ros
	$(PYTEST) -m long test/ros || [ $$? -eq 5 ]

lint: setup
	$(BIN)/ruff check $(RUFF) .
	$(BIN)/ruff format --check $(RUFF) .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

format: setup
	$(BIN)/ruff format $(RUFF) .
	$(BIN)/ruff check --fix $(RUFF) .

test-colcon: setup
	bash tools/test_colcon.sh

test-humble:
	bash tools/test_humble.sh

test-jazzy:
	bash tools/test_jazzy.sh

test-install: setup
	bash tools/test_install.sh

benchmark: setup
	PYTHONPATH=tools $(BIN)/python -m benchmark "$(or $(DATA),$(SE23_DATA))" $(if $(ONLY),--only $(ONLY))

docs: setup
	$(BIN)/python tools/write_parameters.py
