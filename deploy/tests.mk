# The deployment tests, and what they need beyond `make install`. All of it goes into .venv.
DEPLOYMENT_TESTS ?= tests/deployment
TOOLS := .venv/deployment

.PHONY: install-deployment test-deployment image-on-stand-ins test-image pins

install-deployment: $(TOOLS)/installed

# The tests start dozens of Python processes, so those must be allowed to keep their bytecode.
test-deployment: install-deployment
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(DEPLOYMENT_TESTS)

# These two need root on Debian. The image is built again whenever a file in it has changed.
image-on-stand-ins: $(TOOLS)/image

test-image: image-on-stand-ins install-deployment
	$(BIN)/pytest tests/image

$(TOOLS)/image: $(shell git ls-files coreg_dask deploy notebooks pyproject.toml 2>/dev/null)
	mkdir -p $(TOOLS)/images
	deploy/build_on_stand_ins.sh $(TOOLS)/images
	touch $@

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
