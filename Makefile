export PATH := $(HOME)/.cargo/bin:$(PATH)

DEMO := target/demo

.PHONY: build demo test install cross deb prerequisites codec2

build: prerequisites codec2
	cargo build --release --locked

# Sends the licence text over PSK31, 10 dB below the noise, and compares what arrives.
demo: build
	rm -rf $(DEMO) && mkdir -p $(DEMO)
	"$${CARGO_TARGET_DIR:-target}/release/reknit" sim transfer LICENSE-MIT --mode psk31 --snr -10 -o $(DEMO)/received.txt
	cmp LICENSE-MIT $(DEMO)/received.txt
	@echo "$(DEMO)/received.txt is identical to LICENSE-MIT."

# The ignored tests are those that need libcodec2.
test: prerequisites
	if scripts/codec2.sh; then cargo test --locked -- --include-ignored; else cargo test --locked; fi

install: prerequisites codec2
	cargo install --locked --path .

# ARM and Windows. TARGETS, STEPS and TESTS choose a part: see docs/internals/development.md.
cross: build
	scripts/cross/run

deb: build
	scripts/deb.sh

prerequisites:
	@scripts/prerequisites.sh

# Only the DATAC modes need it, so a failure is reported and does not stop the build.
codec2:
	@scripts/codec2.sh || echo "Going on without the DATAC4 and DATAC13 modes."
