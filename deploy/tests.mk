# The deployment tests, and what they need beyond `make install`. All of it goes into .venv.
DEPLOYMENT_TESTS ?= tests/deployment
TOOLS := .venv/deployment

.PHONY: install-deployment test-deployment pins

install-deployment: $(TOOLS)/installed

# The tests start dozens of Python processes, so those must be allowed to keep their bytecode.
test-deployment: install-deployment
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(DEPLOYMENT_TESTS)

# The image's own pins, so that the tests run what is deployed.
$(TOOLS)/installed: .venv/installed deploy/requirements.txt tests/deployment/requirements.txt deploy/install_test_tools.sh
	$(BIN)/python -m pip install --quiet --no-compile -r deploy/requirements.txt -r tests/deployment/requirements.txt
	deploy/install_test_tools.sh $(BIN) $(TOOLS)
	touch $@

pins: install
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-annotate --custom-compile-command "make pins" \
		--extra s3 --extra gateway --extra notebooks \
		pyproject.toml deploy/requirements.in --output-file deploy/requirements.txt
