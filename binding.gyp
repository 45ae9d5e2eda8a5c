{
  "variables": {
    # Set by DQ_WERROR=1, which CI uses. A user's newer compiler must not fail the install over a warning.
    "werror%": "<!(node -p \"process.env.DQ_WERROR === '1' ? 1 : 0\")",
  },
  "targets": [
    {
      "target_name": "dq_kernels",
      "sources": ["<!@(node scripts/build/list-sources.js)"],
      "include_dirs": ["native", "<!(node -p \"require('node-addon-api').include_dir\")"],
      "defines": ["NAPI_VERSION=8", "NAPI_CPP_EXCEPTIONS", "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS"],
      "cflags!": ["-fno-omit-frame-pointer"],
      "cflags_cc!": ["-fno-exceptions", "-std=gnu++17"],
      # Without contraction, every instruction set rounds a token to the same codes.
      "cflags_cc": ["-std=c++20", "-ffp-contract=off", "-fvisibility=hidden"],
      "xcode_settings": {
        "CLANG_CXX_LANGUAGE_STANDARD": "c++20",
        "GCC_ENABLE_CPP_EXCEPTIONS": "YES",
        "GCC_SYMBOLS_PRIVATE_EXTERN": "YES",
        "MACOSX_DEPLOYMENT_TARGET": "11.0",
        "OTHER_CFLAGS": ["-ffp-contract=off"],
      },
      "msvs_settings": {"VCCLCompilerTool": {"ExceptionHandling": 1, "AdditionalOptions": ["/std:c++20"]}},
      "conditions": [
        # The pool's threads outlive a worker that loaded the addon, so it must never be unloaded.
        ["OS == 'linux'", {"ldflags": ["-Wl,-z,nodelete"], "libraries": ["-ldl"]}],
        ["werror == 1", {"cflags_cc": ["-Werror"]}],
      ],
    }
  ],
}
