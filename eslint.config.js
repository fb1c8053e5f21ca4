import js from "@eslint/js";
import globals from "globals";

// Names and metadata are tenants' text, and only storage.js may keep the token.
const MARKUP = ["innerHTML", "outerHTML", "insertAdjacentHTML", "setHTMLUnsafe", "srcdoc"];
const STORAGE = ["localStorage", "sessionStorage", "indexedDB"];

export default [
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    rules: {
      eqeqeq: "error",
      "no-eval": "error",
      "no-shadow": "error",
      "no-var": "error",
      "prefer-const": "error",
      "no-restricted-globals": ["error", ...STORAGE],
      "no-restricted-properties": [
        "error",
        ...MARKUP.map((property) => ({ property, message: "Build nodes with h()." })),
        { object: "document", property: "cookie" },
      ],
    },
  },
  {
    files: ["**/storage.js"],
    rules: { "no-restricted-globals": ["error", "localStorage", "indexedDB"] },
  },
];
