# For a tag such as v1.2.3: binaries for Linux and macOS on a draft release, and the image.
name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  binary:
    strategy:
      matrix:
        include:
          # The oldest runners, since a binary needs at least the C library that it was built with.
          - {runner: ubuntu-22.04, target: x86_64-unknown-linux-gnu}
          - {runner: ubuntu-22.04-arm, target: aarch64-unknown-linux-gnu}
          - {runner: macos-15-intel, target: x86_64-apple-darwin}
          - {runner: macos-15, target: aarch64-apple-darwin}
    runs-on: ${{ matrix.runner }}
    env:
      NAME: llm-gateway-${{ github.ref_name }}-${{ matrix.target }}
    steps:
      - uses: actions/checkout@v5
      - run: rustup default 1.95
      - run: cargo test --locked
      - run: cargo build --release --locked
      - name: Check that the tag is the version
        run: test "$(target/release/llm-gateway version)" = "llm-gateway ${GITHUB_REF_NAME#v}"
      - name: Pack the archive
        run: |
          mkdir "$NAME"
          cp -R target/release/llm-gateway LICENSE README.md CHANGELOG.md config.example.yaml docs "$NAME"
          tar -czf "$NAME.tar.gz" "$NAME"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: ${{ env.NAME }}.tar.gz

  publish:
    needs: binary
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v5
      - name: Build the image, and check that it runs
        run: |
          docker build --tag llm-gateway .
          docker run --rm --read-only llm-gateway version
          docker save llm-gateway | gzip >"$RUNNER_TEMP/llm-gateway-$GITHUB_REF_NAME-image-amd64.tar.gz"
      - uses: actions/download-artifact@v4
        with:
          path: ${{ runner.temp }}
          merge-multiple: true
      - name: Draft the release
        working-directory: ${{ runner.temp }}
        run: |
          sha256sum llm-gateway-*.tar.gz >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --draft --generate-notes \
            llm-gateway-*.tar.gz SHA256SUMS
