// Makes each call on standard input through postgrest-js, and answers with a line: the status, and the data or message.
import { createInterface } from "node:readline";
import { PostgrestClient } from "@supabase/postgrest-js";

for await (const line of createInterface({ input: process.stdin })) {
  const { name, token, arguments: values } = JSON.parse(line);
  const Authorization = token?.includes(" ") ? token : `Bearer ${token}`;
  const client = new PostgrestClient(process.argv[2], { headers: token ? { Authorization } : {} });
  const notes = () => (values.body ? client.from("notes").insert(values) : client.from("notes").select("body"));
  const { status, data, error } = await (name === "notes" ? notes() : client.rpc(name, values));
  console.log(JSON.stringify([status, error ? error.message : data]));
}
