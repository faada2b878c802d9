import { readdirSync } from 'node:fs';
import js from '@eslint/js';
import tseslint from 'typescript-eslint';

/** The layers of `src/`, and the layers that each may import. */
const LAYERS = {
  host: [],
  sources: ['host'],
  disk: ['host'],
  crypto: ['host', 'disk'],
  formats: ['host', 'disk', 'crypto'],
  machines: ['host', 'sources'],
  image: ['host', 'sources', 'disk', 'crypto', 'formats', 'machines'],
  volumes: ['disk', 'crypto'],
  tools: ['host', 'sources', 'disk', 'crypto', 'formats', 'image', 'volumes'],
  fuse: ['host', 'disk'],
  daemon: ['host', 'sources', 'disk', 'crypto', 'image', 'volumes', 'fuse'],
  guest: ['host', 'volumes'],
  library: ['host', 'disk', 'crypto', 'image', 'volumes', 'tools'],
  cli: [
    'host',
    'sources',
    'disk',
    'crypto',
    'formats',
    'image',
    'volumes',
    'tools',
    'fuse',
    'daemon',
    'guest',
  ],
};

/** Layers with a folder for each kind, and their other folders. Only `list.ts` imports a kind. */
const SHARED_FOLDERS = {
  formats: ['contract', 'shared'],
  volumes: ['shared', 'signatures'],
  sources: ['local', 'remote'],
  machines: [],
};
const kindsOf = (layer) =>
  readdirSync(`${import.meta.dirname}/src/${layer}`, { withFileTypes: true })
    .filter((entry) => entry.isDirectory() && !SHARED_FOLDERS[layer].includes(entry.name))
    .map(({ name }) => name);

/** These reach an image's files only through `sources/`. */
const WITHOUT_FILES = ['formats', 'machines', 'image', 'volumes', 'tools', 'library'];

function patternsFor(layer) {
  const allowed = LAYERS[layer];
  const forbidden = Object.keys(LAYERS).filter((name) => name !== layer && !allowed.includes(name));
  return [
    {
      regex: `^(\\.\\./)+(${[...forbidden, 'test'].join('|')})/`,
      message: `${layer}/ may import only: ${allowed.join(', ') || 'errors'}.`,
    },
    ...Object.keys(SHARED_FOLDERS).map((owner) => ({
      regex: `^(\\.\\.?/)+${owner === layer ? '' : `${owner}/`}(${kindsOf(owner).join('|')})/`,
      message: `A kind is reached through ${owner}/list.ts.`,
    })),
    layer !== 'host' && { regex: '^koffi', message: 'Foreign calls live in host/.' },
    WITHOUT_FILES.includes(layer) && {
      regex: '^(node:)?fs|host/(pinned-path|open-file)',
      allowTypeImports: true,
      message: 'Files are reached through sources/.',
    },
  ].filter(Boolean);
}

const layerRules = Object.keys(LAYERS).map((layer) => ({
  files: [`src/${layer}/**`],
  ignores: [`src/${layer}/list.ts`].filter(() => layer in SHARED_FOLDERS),
  rules: { 'no-restricted-imports': ['error', { patterns: patternsFor(layer) }] },
}));

/** A flag in plain text, other than in a quoted command, would be advised to those who lack it. */
const FLAG = String.raw`/^(?![^]*\b(imgmount|qemu-img|docker|xmllint|cp|cryptsetup|lvconvert|pvmove) [^]*--)[^]*(^|\s)--[a-z]{2}/`;
const flagRules = {
  files: ['src/**/*.ts'],
  // The checkers' flags are arguments, not advice.
  ignores: ['src/cli/**', 'src/entries/**', 'src/guest/checkers.ts'],
  rules: {
    'no-restricted-syntax': [
      'error',
      {
        selector: `Literal[value=${FLAG}], TemplateElement[value.raw=${FLAG}]`,
        message: 'Mention an option with add() or given(), from advice.ts.',
      },
    ],
  },
};

export default tseslint.config(
  { ignores: ['dist'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { rules: { 'no-undef': 'off' } },
  { files: ['bin/*'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/switch-exhaustiveness-check': [
        'error',
        { considerDefaultExhaustiveForUnions: true },
      ],
    },
  },
  ...layerRules,
  flagRules,
);
