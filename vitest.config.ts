import { defineConfig } from 'vitest/config';

// A new mount namespace copies, and so keeps busy, whatever other tests have mounted.
const ALONE = ['test/*/{chroot,ordinary-user,mount-helper}.test.ts', 'test/recipes.test.ts'];

// The time-outs are generous: they end a hang, and measure no speed.
const patience = { testTimeout: 180_000, hookTimeout: 180_000 };
// Tests reach only their own servers, and know none of the user's credentials.
const env = {
  ...{ no_proxy: '*', AWS_EC2_METADATA_DISABLED: 'true', AWS_ENDPOINT_URL: 'http://127.0.0.1:1' },
  ...{ AWS_CONFIG_FILE: '/dev/null', AWS_SHARED_CREDENTIALS_FILE: '/dev/null' },
};
const common = { ...patience, env, isolate: false };

export default defineConfig({
  test: {
    projects: [
      {
        test: {
          ...common,
          name: 'main',
          include: ['test/**/*.test.ts'],
          exclude: ALONE,
          maxWorkers: 2,
        },
      },
      {
        test: {
          ...common,
          name: 'alone',
          include: ALONE,
          maxWorkers: 1,
          sequence: { groupOrder: 1 },
        },
      },
    ],
  },
});
