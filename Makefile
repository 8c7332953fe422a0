include tests/tools/tools.mk

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
TARGET := $(or $(CARGO_TARGET_DIR),target)
PROFILE := release
CLUSTER := $(or $(TMPDIR),/tmp)/bowline-cluster
CHART := $(abspath $(TARGET))/bowline-$(VERSION).tgz
IMAGES := $(abspath $(TARGET))/images
NODES := 2
export CLUSTER NODES
ON_CLUSTER := --test e2e --test chaos --test upgrade
DIST := bowline-$(VERSION)-linux-$(shell uname -m)
DESCRIBE := PYTHONPATH=$(PROTOC) python3 -m grpc_tools.protoc -I examples/grpc-json -I $(GOOGLE_PROTOS) health.proto \
  --include_imports --descriptor_set_out

.DEFAULT_GOAL := help
.PHONY: help build demo test lint bench generate dist rootfs image chart publish-chart test-images cluster-up cluster-down cluster-shell
.PHONY: bench-scale bench-traffic bench-image bench-traffic-suite chaos chaos-suite upgrade upgrade-suite
.PHONY: e2e e2e-suite e2e-kind conformance conformance-images conformance-suite

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "%-14s %s\n", $$1, $$2 }' Makefile

build: ## Build target/debug/bowline
	cargo build --locked

demo: build $(ENVOY) ## Run the shop on this machine and show what the mesh does
	examples/demo.sh $(TARGET)/debug/bowline $(ENVOY)

test: lint test-packages tools $(PEERS)/go-client ## Lint, then run every test that needs no root
	cargo test --locked --workspace

lint: build $(ACTIONLINT) $(CARGO_DENY) $(SHELLCHECK) $(RUFF) $(BIOME) $(VALIDATE_CRDS) $(HELM) $(PROTOC) $(GOOGLE_PROTOS) ## Check format, lints, licences and generated files
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- --deny warnings
	cargo clippy --locked --workspace --all-features $(ON_CLUSTER) -- --deny warnings # --all-targets omits these
	$(CARGO_DENY) --locked check --deny warnings bans licenses sources
	$(SHELLCHECK) .ci/run $(shell find examples scripts tests -name '*.sh')
	$(ACTIONLINT) -shellcheck $(SHELLCHECK) .github/workflows/*.yaml
	test -z "$$(gofmt -l tests)"
	$(RUFF) check --no-cache tests && $(RUFF) format --no-cache --line-length 120 --check tests
	$(BIOME) ci --indent-style space tests/peers
	rm -rf $(TARGET)/crds && $(TARGET)/debug/bowline crds --out $(TARGET)/crds
	diff -r crds $(TARGET)/crds && diff -r crds charts/bowline/definitions || { echo 'Run make generate.'; exit 1; }
	$(VALIDATE_CRDS) crds/*.yaml
	$(TARGET)/debug/bowline crds --reference | diff docs/reference.md - || { echo 'Run make generate.'; exit 1; }
	$(DESCRIBE) $(TARGET)/descriptor.pb && cmp $(TARGET)/descriptor.pb examples/grpc-json/descriptor.pb
	helm lint --strict charts/bowline
	grep -qx 'version: $(VERSION)' charts/bowline/Chart.yaml

bench: tools ## Measure the operator with 2,000 proxies, and a local rate limit
	cargo bench --locked --bench control_plane
	cargo bench --locked --bench control_plane -- growth
	cargo bench --locked --package bowline-filter --bench limits

bench-scale: tools ## Measure it with 1,000 services in one namespace, and with 20,000 proxies
	cargo bench --locked --bench control_plane -- crowded
	cargo bench --locked --bench control_plane -- large

generate: build $(PROTOC) $(GOOGLE_PROTOS) ## Rewrite the CRDs, the field reference, descriptors and golden files
	$(DESCRIBE) examples/grpc-json/descriptor.pb
	$(TARGET)/debug/bowline crds --out crds
	$(TARGET)/debug/bowline crds --reference >docs/reference.md
	cp crds/* charts/bowline/definitions
	INSTA_UPDATE=always cargo test --locked --lib --test integration golden

dist: ## Pack a release build with the chart, CRDs, examples and docs into dist/
	cargo build --locked --release
	mkdir -p dist
	tar --create --gzip --file dist/$(DIST).tar.gz --transform 's,^,$(DIST)/,S' --owner 0 --group 0 \
	  LICENSE README.md charts crds docs examples --directory $(TARGET)/release bowline

rootfs: $(ENVOY)
	cargo build --locked $(if $(filter release,$(PROFILE)),--release)
	scripts/rootfs.sh $(TARGET)/rootfs $(TARGET)/$(PROFILE)/bowline $(ENVOY) $(NFT)

image: rootfs ## Assemble the image bowline:dev as target/images/bowline.tar, with no container engine
	scripts/image.sh $(TARGET)/rootfs bowline:dev '["bowline"]' $(IMAGES)/bowline.tar

chart: $(HELM) ## Package the chart into target/
	helm package charts/bowline --destination $(TARGET)

publish-chart: $(HELM) ## Push the chart to the registry CHARTS, with this version of IMAGE as its image
	rm -rf $(TARGET)/published && mkdir -p $(TARGET)/published && cp -r charts/bowline $(TARGET)/published
	sed -i 's,repository: bowline$$,repository: $(IMAGE),; s,tag: dev$$,tag: v$(VERSION),' $(TARGET)/published/bowline/values.yaml
	helm package $(TARGET)/published/bowline --destination $(TARGET)/published
	helm push $(TARGET)/published/bowline-$(VERSION).tgz $(CHARTS)

# The applications of the end-to-end tests, and the sandbox of the test cluster's pods.
test-images: POSTGRES = $(shell ls -v /usr/lib/postgresql/*/bin/postgres | tail -n 1 | sed 's,/bin/postgres,,')
test-images: packages $(GO_BIN)/balancer
	cargo test --locked --no-run --test e2e
	cargo build --locked --workspace --bins
	scripts/rootfs.sh $(TARGET)/test-rootfs $(TARGET)/debug/bowline $(TARGET)/debug/client /bin/busybox $(NFT) \
	  $(GO_BIN)/balancer /usr/bin/openssl /usr/bin/redis-cli /usr/bin/redis-server /usr/sbin/nginx \
	  $(addprefix $(POSTGRES)/bin/,initdb pgbench postgres psql)
	cp -r --dereference --parents -t $(TARGET)/test-rootfs $(subst /lib/,/share/,$(POSTGRES))
	install -D -t $(TARGET)/test-rootfs/usr/local/lib $(addprefix $(POSTGRES)/lib/,plpgsql.so dict_snowball.so)
	cd $(TARGET)/test-rootfs && mkdir -p etc && ln -s usr/local/bin bin && echo 'app:x:65532:65532::/tmp:/bin/sh' >etc/passwd
	scripts/image.sh $(TARGET)/test-rootfs bowline-test:dev '["sh", "-c"]' $(IMAGES)/test.tar
	scripts/rootfs.sh $(TARGET)/test-rootfs /bin/busybox
	scripts/image.sh $(TARGET)/test-rootfs bowline-pause:dev '["sleep", "inf"]' $(IMAGES)/pause.tar

cluster-up: PROFILE := debug
cluster-up: node-packages test-images image chart tools $(NODE) ## Start a test cluster that has the images; it needs root
	tests/cluster/up.sh $(IMAGES)/*.tar

cluster-shell: ## Open a shell in which kubectl and helm reach that cluster
	tests/cluster/enter.sh bash

cluster-down: ## Remove that cluster
	tests/cluster/down.sh

# Runs the target $1 on a test cluster of its own, and removes that. $2 is for `make cluster-up`.
on_own_cluster = export CLUSTER=$(CLUSTER)-$$$$ && trap tests/cluster/down.sh EXIT && trap exit INT TERM && \
  $(MAKE) cluster-up CLUSTER=$$CLUSTER $2 && tests/cluster/enter.sh $(MAKE) $1 CLUSTER=$$CLUSTER

e2e: ## Run the end-to-end tests on a test cluster of their own, and remove it; it needs root
	+$(call on_own_cluster,e2e-suite)

e2e-suite: chart $(KUBECTL) $(GATEWAY_API) ## Run them on the throwaway cluster in KUBECONFIG, which has the images
	BOWLINE_CHART=$(CHART) cargo test --locked --test e2e -- --test-threads 3 $(TESTS)

e2e-kind: export KUBECONFIG := $(abspath $(TARGET))/kind.kubeconfig
e2e-kind: test-images $(KIND) ## Run them on a kind cluster of their own, with the image that the Dockerfile builds
	docker build --tag bowline:dev .
	$(KIND) create cluster --name bowline-e2e --config tests/cluster/kind.yaml --wait 5m $(addprefix --image ,$(NODE_IMAGE))
	trap '$(KIND) delete cluster --name bowline-e2e' EXIT && trap exit INT TERM && \
	  $(KIND) load docker-image --name bowline-e2e bowline:dev && \
	  $(KIND) load image-archive --name bowline-e2e $(IMAGES)/test.tar && $(MAKE) e2e-suite

chaos: ## Count failed requests through each kind of fault, and watch memory for 20 minutes; it needs root
	+$(call on_own_cluster,chaos-suite,PROFILE=release NODES=1)

chaos-suite: chart $(KUBECTL) $(GATEWAY_API)
	BOWLINE_CHART=$(CHART) cargo test --locked --test chaos -- --test-threads 1 --nocapture $(TESTS)

upgrade: $(RELEASED)/image.tar ## Upgrade from the last release under load, and roll back; it needs root
	mkdir -p $(IMAGES) && cp $< $(IMAGES)/release.tar
	+$(call on_own_cluster,upgrade-suite,NODES=1)

upgrade-suite: chart $(KUBECTL) $(GATEWAY_API)
	BOWLINE_CHART=$(CHART) BOWLINE_RELEASE=$(RELEASE) BOWLINE_RELEASED_CHART=$(RELEASED)/charts/bowline \
	  cargo test --locked --test upgrade

bench-traffic: bench-image ## Measure sidecars and gateways beside other proxies; it needs root
	+$(call on_own_cluster,bench-traffic-suite,PROFILE=release NODES=1)

bench-image: packages
	@$(call install_missing,/usr/sbin/haproxy:haproxy hey iperf3 wrk)
	scripts/rootfs.sh $(TARGET)/test-rootfs /bin/busybox /usr/sbin/haproxy /usr/sbin/nginx $(addprefix /usr/bin/,hey iperf3 wrk)
	scripts/image.sh $(TARGET)/test-rootfs bowline-load:dev '["sh", "-c"]' $(IMAGES)/load.tar

# It only drives pods, so it needs no optimised build of its own.
bench-traffic-suite: chart $(KUBECTL) $(GATEWAY_API)
	BOWLINE_CHART=$(CHART) cargo bench --locked --profile dev --bench data_plane -- $(PARTS)

conformance: conformance-images $(SUITE_BIN)/suite ## Run Gateway API's conformance suite, and rewrite its reports; it needs root
	+$(call on_own_cluster,conformance-suite,NODES=1)

# Under the names in the suite's manifests. Its CoreDNS serves only the UDP tests, and so may idle.
conformance-images: packages $(SUITE_BIN)/echo-basic $(SUITE_BIN)/echo-advanced
	scripts/rootfs.sh $(TARGET)/test-rootfs $(SUITE_BIN)/echo-advanced
	ln -s echo-advanced $(TARGET)/test-rootfs/usr/local/bin/client
	scripts/image.sh $(TARGET)/test-rootfs registry.k8s.io/gateway-api/echo-advanced:v1.5.1 '["echo-advanced"]' $(IMAGES)/echo-advanced.tar
	scripts/rootfs.sh $(TARGET)/test-rootfs $(SUITE_BIN)/echo-basic /bin/busybox
	for tag in v1.5.1 v1.6.0-dev.2 v1.6.0-dev.3; do \
	  scripts/image.sh $(TARGET)/test-rootfs registry.k8s.io/gateway-api/echo-basic:$$tag '["echo-basic"]' $(IMAGES)/echo-$$tag.tar; \
	done
	scripts/image.sh $(TARGET)/test-rootfs registry.k8s.io/coredns/coredns:v1.12.2 '["sh", "-c", "sleep inf"]' $(IMAGES)/idle.tar

conformance-suite: chart $(KUBECTL) $(GATEWAY_API) $(SUITE_BIN)/suite ## Run it on the cluster in KUBECONFIG, with FLAGS
	tests/conformance/run.sh $(SUITE_BIN)/suite $(CHART) $(VERSION) $(FLAGS)
