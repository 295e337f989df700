// Written by `hz types` from the schema and the functions. Do not edit: dev mode keeps it fresh.
import "horizon-py";

declare module "horizon-py" {
  interface Collections {
    comments: {
      id: string;
      task: string;
      user: string;
      name: string;
      text: string;
      at: Date;
    };
    counters: { id: string; ws: string; last: number };
    invitations: {
      id: string;
      ws: string;
      name: string;
      role: "owner" | "editor" | "viewer";
      sender: string;
      by: string;
    };
    labels: { id: string; ws: string; name: string; hue: number };
    members: {
      id: string;
      ws: string;
      user: string;
      name: string;
      role: "owner" | "editor" | "viewer";
    };
    tasks: {
      id: string;
      ws: string;
      number: number;
      title: string;
      description: string;
      state: "backlog" | "todo" | "doing" | "done";
      labels: string[];
      assignee?: string | null;
      author: string;
      at: Date;
    };
    users: { id: string; groups: string[]; [field: string]: any };
    workspaces: { id: string; name: string };
  }

  interface Presets {
    comments: "at" | "name" | "user";
    tasks: "at" | "author" | "description" | "labels" | "number";
  }

  interface Functions {
    accept: { args: { invitation: string }; result: string };
    /** All of it or none, so that no workspace is ever without its owner. */
    create_workspace: { args: { name: string }; result: string };
    invite: {
      args: {
        ws: string;
        name: string;
        role: "editor" | "owner" | "viewer";
      };
      result: null;
    };
  }
}
