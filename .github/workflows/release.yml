# Builds every prebuild and the CUDA kernels, and packs them into one tarball and the Python wheels. It publishes nothing.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

env:
  # prebuildify moves the binary out of build/, so the commands after it load the prebuild.
  PREBUILD: >-
    npm ci --ignore-scripts && npx tsc && npm run build:prebuild &&
    node dist/cli/main.js info && node examples/layer.mjs && npm start

jobs:
  glibc:
    strategy:
      matrix:
        include:
          - { arch: x64, runner: ubuntu-24.04, image: manylinux_2_28_x86_64 }
          - { arch: arm64, runner: ubuntu-24.04-arm, image: manylinux_2_28_aarch64 }
    runs-on: ${{ matrix.runner }}
    # A new GCC on the glibc and libstdc++ that Node 20 itself asks for.
    container: quay.io/pypa/${{ matrix.image }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: 20 }
      - run: PYTHON=/opt/python/cp312-cp312/bin/python sh -c "$PREBUILD"
      - run: node scripts/build/check-floor.js 2.28 3.4.25 prebuilds/*/*.node
      - uses: actions/upload-artifact@v4
        with: { name: "glibc-${{ matrix.arch }}", path: prebuilds, if-no-files-found: error }

  musl:
    strategy:
      matrix:
        include:
          - { arch: x64, runner: ubuntu-24.04 }
          - { arch: arm64, runner: ubuntu-24.04-arm }
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      # Not as the job's container, in which actions do not run on arm64.
      - run: docker run --rm -v "$PWD:/src" -w /src node:20-alpine3.19 sh -c "apk add g++ make python3 && $PREBUILD"
      - uses: actions/upload-artifact@v4
        with: { name: "musl-${{ matrix.arch }}", path: prebuilds, if-no-files-found: error }

  desktop:
    strategy:
      matrix:
        runner: [macos-15, windows-2022]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: 20 }
      - run: sh -c "$PREBUILD"
        shell: bash
      - uses: actions/upload-artifact@v4
        with: { name: "${{ matrix.runner }}", path: prebuilds, if-no-files-found: error }

  cuda:
    runs-on: ubuntu-24.04
    # Kernels from CUDA 12 run on drivers from 525, where those from CUDA 13 need 580.
    container: nvidia/cuda:12.9.1-devel-ubuntu24.04
    steps:
      - run: apt-get update && apt-get install -y --no-install-recommends cmake git
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: 20 }
      - run: npm ci --ignore-scripts && npm run build:cuda
      - uses: actions/upload-artifact@v4
        with: { name: cuda, path: prebuilds, if-no-files-found: error }

  wheel:
    needs: cuda
    strategy:
      matrix:
        include:
          - { runner: ubuntu-24.04, tag: manylinux_2_28_x86_64 }
          - { runner: ubuntu-24.04-arm, tag: manylinux_2_28_aarch64 }
    runs-on: ${{ matrix.runner }}
    container: quay.io/pypa/${{ matrix.tag }}
    env:
      PYTHON: /opt/python/cp312-cp312/bin/python
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: 20 }
      - uses: actions/download-artifact@v4
        with: { name: cuda, path: prebuilds }
      - run: npm ci --ignore-scripts && npm run build && npm run build:wheel
      - run: auditwheel repair --plat ${{ matrix.tag }} --only-plat -w wheelhouse build-wheel/*.whl
      - run: $PYTHON -m pip install wheelhouse/*.whl
      - run: $PYTHON -c "import dq_kernels; assert all(dq_kernels.info().values())"
      - uses: actions/upload-artifact@v4
        with: { name: "wheel-${{ matrix.tag }}", path: wheelhouse, if-no-files-found: error }

  pack:
    needs: [glibc, musl, desktop, cuda]
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: 20 }
      - uses: actions/download-artifact@v4
        with: { pattern: "!wheel-*", path: prebuilds, merge-multiple: true }
      - run: npm ci --ignore-scripts && npx tsc
      # Without prepack, which would replace the x64 prebuild with one for this runner's newer glibc.
      - run: npm pack --ignore-scripts
      - run: test "$(tar tzf ./*.tgz | grep -cE 'prebuilds/.*[.](node|fatbin)$')" = 7
      - uses: actions/upload-artifact@v4
        with: { name: package, path: "*.tgz", if-no-files-found: error }
