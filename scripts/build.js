// Bundles the programs and threads as CommonJS, since loading some 300 modules one by
// one would take longer than all the rest of a mount. The library is an ES module, with its types.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { build } from 'esbuild';

process.chdir(join(import.meta.dirname, '..'));
fs.rmSync('dist', { recursive: true, force: true });

const { dependencies, optionalDependencies, version } = JSON.parse(
  fs.readFileSync('package.json', 'utf8'),
);
const common = {
  outdir: 'dist',
  bundle: true,
  platform: 'node',
  target: 'node20',
  external: Object.keys({ ...dependencies, ...optionalDependencies }),
};
await build({ ...common, entryPoints: ['src/index.ts'], format: 'esm' });

/** Loading these two for yargs would take a third of the start. We lay the help out ourselves. */
const STAND_INS = {
  'string-width': 'export default (text) => text.length;',
  assert: ['strictEqual', 'notStrictEqual']
    .map(
      (name) => `export const ${name} = (...values) => require('node:assert').${name}(...values);`,
    )
    .join(''),
};
const standIns = {
  name: 'stand-ins',
  setup({ onResolve, onLoad }) {
    const namespace = 'stand-in';
    onResolve({ filter: /^(string-width|assert)$/ }, ({ path }) => ({ path, namespace }));
    onLoad({ filter: /./, namespace }, ({ path }) => ({ contents: STAND_INS[path] }));
  },
};
const programs = {
  ...common,
  plugins: [standIns],
  format: 'cjs',
  outExtension: { '.js': '.cjs' },
  define: { 'import.meta.url': 'bundleUrl', 'import.meta.resolve': 'undefined' },
  // Less text is read and parsed sooner. Names stay, for traces and profiles.
  minifyWhitespace: true,
  metafile: true,
  write: false,
};
const PRELUDE = `'use strict';
const bundleUrl = require('node:url').pathToFileURL(__filename).href;
const lazily = (name, loaded) => new Proxy({}, { get: (_, key) => (loaded ??= require(name))[key] });
`;

/** Node's slower modules load at their first use, and none is copied for each of its importers. */
function quickToStart(code) {
  return code
    .replace(/__toESM\((require\("node:\w+"\))(,1)?\)/g, '$1')
    .replace(/require(?=\("node:(child_process|crypto|tty|worker_threads|zlib)"\))/g, 'lazily');
}

const entries = fs.readdirSync('src/entries').filter((name) => name.endsWith('.ts'));
const small = await build({
  ...programs,
  entryPoints: entries.map((name) => `src/entries/${name}`),
});
for (const { path, text } of small.outputFiles)
  fs.writeFileSync(path, PRELUDE + quickToStart(text));

// `entries/load-program.ts` reads this one as Latin-1, and calls the function that it is.
const { metafile, outputFiles } = await build({
  ...programs,
  entryPoints: ['src/entries/program/index.ts'],
});
const program = `(function (module, require, __filename) {${PRELUDE}${quickToStart(outputFiles[0].text)}})`;
if (Buffer.byteLength(program) !== program.length) throw new Error('the bundle is not ASCII');
fs.writeFileSync('dist/program.cjs', program);
makeCodeCache();

const { loadProgram } = createRequire(import.meta.url)('../dist/load-program.cjs');
fs.writeFileSync('dist/imgmount.1', (await loadProgram().manual()).manualPage(version));

/** V8 caches the functions that have run, so this describes a small image first. */
function makeCodeCache() {
  const folder = fs.mkdtempSync(join(tmpdir(), 'imgmount-build-'));
  const training = `
    const [image] = process.argv.slice(1);
    const { CODE_CACHE, loadProgram } = require('./dist/load-program.cjs');
    const { cli, script } = loadProgram();
    process.on('exit', () => fs.writeFileSync(CODE_CACHE, script.createCachedData()));
    cli().then(({ run }) => run(['info', image]));`;
  const node = (...words) =>
    execFileSync(process.execPath, words, { stdio: ['ignore', 'ignore', 2] });
  try {
    node('bin/imgmount.cjs', 'create', join(folder, 'base.vmdk'), '1M');
    node(
      'bin/imgmount.cjs',
      'create',
      join(folder, 'top.qcow2'),
      '--backing',
      join(folder, 'base.vmdk'),
    );
    node('-e', training, join(folder, 'top.qcow2'));
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
}

// yargs and what it imports are inside the bundles, so their licences travel along.
const bundled = new Set(
  Object.keys(metafile.inputs).flatMap((path) => /^.*node_modules\/[^/]+/.exec(path) ?? []),
);
const licences = [...bundled].map((folder) => {
  const name = fs.readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry));
  return `${basename(folder)}\n\n${fs.readFileSync(join(folder, name), 'utf8')}`;
});
fs.writeFileSync('dist/LICENSES.txt', licences.join('\n\n'));

/** Copies a declaration file, and those that it imports. */
function keepDeclaration(from, name) {
  const target = join('dist', 'types', name);
  if (fs.existsSync(target)) return;
  fs.cpSync(join(from, name), target);
  for (const [, path] of fs.readFileSync(target, 'utf8').matchAll(/from '(\..*)\.js'/g)) {
    keepDeclaration(from, join(dirname(name), `${path}.d.ts`));
  }
}

if (!process.argv.includes('--no-types')) {
  const all = fs.mkdtempSync(join(tmpdir(), 'imgmount-types-'));
  try {
    const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
    execFileSync(process.execPath, [tsc, '--emitDeclarationOnly', '--outDir', all], {
      stdio: 'inherit',
    });
    keepDeclaration(all, 'index.d.ts');
  } finally {
    fs.rmSync(all, { recursive: true });
  }
}
