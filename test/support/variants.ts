const modules = import.meta.glob('../{formats,machines}/*/variants.ts', { eager: true });

export const VARIANTS = Object.values(modules).flatMap((module) => module.variants);
export const WRITABLE_VARIANTS = VARIANTS.filter(({ readOnly, key }) => !readOnly && !key);
/** With the encrypted ones, which need their key and take no plain overlay. */
export const ALL_WRITABLE_VARIANTS = [...WRITABLE_VARIANTS, ...VARIANTS.filter(({ key }) => key)];
